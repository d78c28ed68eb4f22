"""Sample sheets, and the names by which they know the observations."""
