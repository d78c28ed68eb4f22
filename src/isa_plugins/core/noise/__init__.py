"""What counts as noise, with a class for each kind of data. `choice.noise_model` picks one, once for a run."""
