"""Gene sets: libraries, priors, and results as sets."""
