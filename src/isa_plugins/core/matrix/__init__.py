"""What the data is: blocks of rows, their statistics, depth, batches, samples and normalization."""
