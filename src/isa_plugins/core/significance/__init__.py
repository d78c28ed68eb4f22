"""The evidence for a module, and the null that it is held against."""
