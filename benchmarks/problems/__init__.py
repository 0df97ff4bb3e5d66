"""What optimizers are run on: the paper's problems, transformations of them, and outside suites."""
