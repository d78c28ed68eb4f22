"""Modules within modules."""
