"""What users give the tools: options, sides, batches and queries, and the checks of those."""
