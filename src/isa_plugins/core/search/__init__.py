"""From seeds to modules: tested fixed points, what plugins see of them, rounds and levels."""
