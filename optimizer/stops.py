"""Why a run ended. Users see the names in lower case."""

from enum import IntEnum


class Stop(IntEnum):
    RUNNING = 0
    TARGET = 1  # a value reached the target
    BUDGET = 2  # every evaluation was spent
    CONVERGED = 3  # the least eigenvalue of σ²C fell below 1e-30
    DIVERGED = 4  # the distribution grew without limit: a plateau, or no lower bound
    ILL_CONDITIONED = 5  # rounding errors left C without a Cholesky factor
    EXHAUSTED = 6  # no new point is left to try
    TIME_LIMIT = 7
    CALLBACK = 8
    INTERRUPTED = 9
    ERROR = 10
    GAVE_UP = 11  # an optimizer that we did not write said that it is done
    INFEASIBLE = 12  # no point was found that meets the known constraints

    @property
    def reason(self) -> str:
        return self.name.lower()
