"""The regression of every gene on the activities, and the test of its slopes."""
