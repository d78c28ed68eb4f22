"""Modules that vary in space."""
