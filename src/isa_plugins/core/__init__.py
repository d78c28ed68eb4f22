"""The method, on arrays alone. docs/architecture.md lists its packages, each of which builds on those before it."""
