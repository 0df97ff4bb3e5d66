"""Problems to run optimizers on, and the loop that runs one trial. `Problem` is the public surface."""

from benchmarks.problems.problem import Problem

__all__ = ["Problem"]
