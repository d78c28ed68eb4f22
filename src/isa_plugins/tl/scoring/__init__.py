"""Scores data that was not searched: by the model of a reference, or by programs from elsewhere."""
