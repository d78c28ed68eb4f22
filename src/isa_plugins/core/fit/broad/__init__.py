"""Broad modules, which the competition of the fit would lose.

In the fit, narrow modules explain the data better than a broad one that spans them, and take its place. Both scales are
real, so the broad ones are added afterwards. They do not compete, and the narrow modules stay as they are.
"""
