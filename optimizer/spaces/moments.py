"""Converts a search distribution's mean and standard deviations between coordinates and the user's form.

For users, a mean is a point whose integers need not be whole, and whose choices are the nearest ones. A
standard deviation has the same form, and is in the variable's own unit: in natural logarithms for a log
range, and in positions for a choice. Ask/tell reports them so, and traces read them so from a user's
optimizer.
"""

import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.errors import InputError, is_number
from optimizer.spaces.codec import Codec, Point
from optimizer.spaces.domain import Domain
from optimizer.spaces.variables import Choice


def mean_point(codec: Codec, mean: Floats, nearest: Floats) -> Point:
    """Return a mean in the user's form, given its coordinates and the numbers of the `nearest` legal point."""
    values = codec.values(codec.point(nearest))
    for axis, coordinate in zip(codec.domain.axes, mean.tolist(), strict=True):
        number = (
            math.exp(min(coordinate, 700))
            if axis.log
            else (axis.origin + coordinate * axis.stride) / axis.divisor
        )
        j = axis.position
        if math.isnan(coordinate) or not isinstance(codec.variables[j], Choice):
            # Rounding errors apart, a mean on a legal point is that very point.
            values[j] = float(nearest[j] if math.isclose(number, nearest[j], rel_tol=1e-14) else number)
    return _in_form(codec, values)


def mean_numbers(domain: Domain, mean: Floats) -> Floats:
    """Return a mean as one number for each variable. This is the inverse of `coordinates_of_mean`."""
    axes = domain.axes
    numbers = domain.template.copy()
    on_lattice = (axes["origin"] + mean * axes["stride"]) / axes["divisor"]
    numbers[axes["position"]] = np.where(axes["log"], np.exp(np.minimum(mean, 700)), on_lattice)
    return numbers


def std_point(codec: Codec, std: Floats) -> Point:
    return _in_form(codec, std_numbers(codec, std).tolist())


def covariance(codec: Codec, std: Floats, root: Matrix | None) -> Matrix:
    """Return the covariance matrix with these standard deviations, and the correlations of rootᵀ·root if it
    is given.
    """
    domain = codec.domain
    own = std_numbers(codec, std)
    correlation = np.eye(len(own))
    if root is not None:
        columns = root[:, : domain.n_ordered]
        places = domain.axes["position"][: domain.n_ordered]
        columns = columns / np.linalg.norm(columns, axis=0)
        correlation[np.ix_(places, places)] = columns.T @ columns
    return np.where(correlation == 0, 0.0, correlation * np.outer(own, own))


def read_numbers(codec: Codec, mean: Any) -> Floats:
    """Return the numbers of the mean that a user's optimizer reports, with NaN for what cannot be read."""
    numbers = [
        codec.number(j, value) if isinstance(codec.variables[j], Choice) else value
        for j, value in enumerate(_values(codec, mean))
    ]
    return np.array([number if is_number(number) else np.nan for number in numbers], float)


def coordinates_of_mean(domain: Domain, numbers: Floats) -> Floats:
    axes = domain.axes
    free = numbers[domain.axes["position"]]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(axes["log"], np.log(free), (free * axes["divisor"] - axes["origin"]) / axes["stride"])


def read_std(codec: Codec, std: Any) -> Floats:
    """Return the standard deviations that a user's optimizer reports, in coordinates. One number stands for all."""
    values = [std] * len(codec.variables) if is_number(std) else _values(codec, std)
    own = np.array([value if is_number(value) else np.nan for value in values], float)
    return own[codec.domain.axes["position"]] / _units(codec.domain)


def _values(codec: Codec, given: Any) -> list[Any]:
    if isinstance(given, np.ndarray) and given.shape == (len(codec.variables),):
        return given.tolist()
    try:
        return codec.values(given)
    except (InputError, TypeError):
        return [None] * len(codec.variables)


def std_numbers(codec: Codec, std: Floats) -> Floats:
    own = np.zeros(len(codec.variables))
    own[codec.domain.axes["position"]] = std * _units(codec.domain)
    return own


def _units(domain: Domain) -> Floats:
    return np.where(domain.axes["log"], 1.0, domain.axes["stride"] / domain.axes["divisor"])


def _in_form(codec: Codec, values: list[Any]) -> Point:
    return np.array(values, float) if codec.names is None else dict(zip(codec.names, values, strict=True))
