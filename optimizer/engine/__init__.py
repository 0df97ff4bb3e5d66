"""What the methods share: the `run` that drives one, and the numerical steps that they are made of."""
