"""Where the iteration starts: ways to propose gene vectors from the data."""
