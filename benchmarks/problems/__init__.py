"""The built-in problems: the paper's, transformations of them, and other suites."""
