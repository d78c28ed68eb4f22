"""From a sample's modules to all observations and genes: activities, loadings, replication and recurrence."""
