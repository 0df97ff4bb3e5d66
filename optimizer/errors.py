"""marginlab's exceptions, and the checks of users' input that the library and the commands share."""

import difflib
import numbers
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np


class InputError(ValueError):
    """Bad input. The message names the cause, so it needs no traceback."""


class WorkerDied(RuntimeError):
    """The process that ran an evaluation is gone, and another can take its place."""


class WorkerLost(WorkerDied):
    """A worker was ended from outside, as by a preemption, so the point that it was evaluating is probably
    not to blame.
    """


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a misspelt name, which suggests the nearest valid one."""
    names = list(known)
    if not names:
        return InputError(f"unknown {kind} {name!r}; there are none to choose from")
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    # A name may also be one word of a known name, as "int" is of "sphere-int".
    nearest += [other for other in names if name.lower() in other.split("-")]
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {kind} {name!r}; {hint}known: {first_few(names)}")


def first_few(names: Iterable[str], most: int = 12) -> str:
    """Join the first few distinct names with commas, and add an ellipsis if there are more."""
    every = list(dict.fromkeys(names))
    return ", ".join(every[:most]) + (", …" if every[most:] else "")


def sequential(name: str) -> InputError:
    """Return the error for asking a sequential method for several points at once."""
    return InputError(
        f"{name} is sequential: each of its points needs the previous point's value. "
        "For several at a time, use 'auto' or 'cmawm'"
    )


def source_location(function: Any) -> str:
    """Return the file name and line of a plain function, for a message."""
    return f"{Path(function.__code__.co_filename).name}, line {function.__code__.co_firstlineno}"


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` as an int within limits, or raise an `InputError`. A whole float such as 1e5 is accepted."""
    if not is_number(value) or value % 1 != 0:
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise InputError(f"{name} must be at least {least:,}, not {int(value):,}")
    if most is not None and value > most:
        raise InputError(f"{name} is limited to {most:,}, not {int(value):,}")
    return int(value)


def objective_value(value: Any) -> float:
    """Convert an objective's value to a float, or raise an `InputError`.

    A masked value becomes NaN, and an integer that overflows becomes infinite. The caller has already split
    off any constraints.
    """
    if isinstance(value, np.ndarray) and value.size == 1:
        value = np.nan if np.ma.is_masked(value) else value.item()
    if not isinstance(value, str | bytes | complex | np.complexfloating):
        try:
            return float(value)
        except OverflowError:
            return np.inf if value > 0 else -np.inf
        except (TypeError, ValueError):
            pass
    raise InputError(
        f"the objective must return one real number or a pair (value, constraints), not {value!r}"
    )
