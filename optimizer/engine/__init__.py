"""What all methods share: their `protocol`, the `run` that drives one, and the numerical steps that they use."""
