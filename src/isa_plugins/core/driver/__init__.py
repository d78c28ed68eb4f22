"""A whole search: its plan, its rounds, and the levels of a hierarchy."""
