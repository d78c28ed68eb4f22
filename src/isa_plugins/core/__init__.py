"""Arrays only. Each room imports only from those before it: matrix, engine, significance, fit, search, scoring."""
