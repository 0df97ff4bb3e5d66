"""Checks the names in `traces`, by which a user's optimizer or variant adds its own columns to a trial's trace."""

import keyword
from typing import Any

from optimizer.errors import InputError

SUCCESS_RATE = "p_succ"  # a standard column, which an optimizer without a success rate may fill itself
# The other columns of every trace.
TAKEN = {"cell_id", "trial", "evaluations", "f_best", "f_mean", "sigma", "violation"} | {
    quantity + kind for quantity in ("distance", "std") for kind in ("", "_real", "_discrete")
}
MAX_TRACES = 32
_LONGEST_NAME = 100


def checked_names(given: Any, owner: str) -> tuple[str, ...]:
    """Return the value of a class's `traces` as a tuple of distinct names, or raise an `InputError`."""
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, tuple | list) or len(names) > MAX_TRACES:
        raise InputError(f"{owner}.traces must be a tuple of at most {MAX_TRACES} names, not {given!r}")
    for name in names:
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or len(name) > _LONGEST_NAME:
            raise InputError(f"{owner}.traces: {name!r} is not the name of an attribute")
        # DuckDB does not tell letter cases apart.
        if name.lower() in TAKEN or (name.lower() == SUCCESS_RATE and name != SUCCESS_RATE):
            raise InputError(f"{owner}.traces: every trace has a column {name.lower()} already")
    return tuple(dict.fromkeys(names))
