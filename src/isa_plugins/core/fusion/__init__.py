"""From a round's fixed points to the list of modules."""
