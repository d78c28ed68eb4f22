"""Finds plugins, resolves names and options, and checks what plugins return."""
