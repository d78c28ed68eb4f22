"""The algorithm on arrays. Nothing here imports anndata or pluggy."""
