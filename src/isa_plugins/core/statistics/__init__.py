"""Statistics of finished modules, as functions of arrays."""
