"""A joint fit: its state, the matrix that it sees, and the batches' offsets."""
