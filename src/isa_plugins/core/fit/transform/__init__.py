"""What a fit ends in: a small state, from which the activities of any observation follow."""
