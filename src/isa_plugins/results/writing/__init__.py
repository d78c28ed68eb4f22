"""All that changes a stored result: a run, scores, programs from elsewhere, and edits."""
