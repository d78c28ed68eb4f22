"""The normalized matrices as linear maps between genes and observations."""
