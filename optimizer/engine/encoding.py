"""Rounds a sample to a legal point, and converts that from the optimizers' coordinates to the user's numbers.

This is the function ENC and its thresholds; numbers in brackets are equations of Watanabe et al. (GECCO
2023). A sample on a threshold belongs to the level below, as in (4), (14) and (15). A *level* is the index of
a discrete variable's value, and `spaces.domain` describes the coordinates.
"""

import math

import numpy as np

from optimizer.arrays import Floats, Matrix, Record
from optimizer.compiler.jit import compiled, entry_point
from optimizer.spaces.domain import Axes, Domain


@compiled
def copy(source: Floats, target: Floats) -> None:
    for j in range(min(len(source), len(target))):
        target[j] = source[j]


@compiled
def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@compiled
def _rounded(value: float) -> float:
    # Not ceil(value - 0.5), which misses odd numbers above 2^52.
    whole = np.floor(value)
    return whole + (value - whole > 0.5)


@compiled
def _number(axis: Record, level: float) -> float:
    return (axis.origin + level * axis.stride) / axis.divisor


@compiled
def _log_level(axis: Record, coordinate: float) -> float:
    """Return the level whose logarithm is nearest to the coordinate."""
    level = np.floor((math.exp(min(coordinate, 700.0)) * axis.divisor - axis.origin) / axis.stride)
    level = clip(level, axis.low, axis.high - 1)
    return level + (coordinate > _log_threshold(axis, level))


@compiled
def _log_threshold(axis: Record, level: float) -> float:
    return 0.5 * (math.log(_number(axis, level)) + math.log(_number(axis, level + 1)))


@compiled
def encode(domain: Domain, sample: Floats, point: Floats) -> None:
    """Clip the reals and round the lattice coordinates. Categories are left alone."""
    for j in range(domain.n_ordered):
        value = clip(sample[j], domain.low[j], domain.high[j])
        point[j] = value if j < domain.n_continuous else _rounded(value)
    if domain.log_lattice:
        _encode_log_lattices(domain.axes, domain.n_continuous, sample, point)


@compiled
def nearest(domain: Domain, j: int, value: float) -> float:
    """Return the legal value of coordinate j that is nearest to `value`."""
    if j >= domain.n_continuous and domain.log_lattice and domain.axes[j].log:
        return level_coordinate(domain.axes[j], _log_level(domain.axes[j], value))
    value = clip(value, domain.low[j], domain.high[j])
    return value if j < domain.n_continuous else _rounded(value)


@compiled
def level_coordinate(axis: Record, level: float) -> float:
    return math.log(_number(axis, level)) if axis.log else level


@compiled
def level_width(axis: Record, coordinate: float) -> float:
    """Return the distance from a coordinate to the next higher level."""
    return math.log1p(axis.stride / axis.divisor * math.exp(-coordinate)) if axis.log else 1.0


@compiled
def _encode_log_lattices(axes: Axes, first: int, sample: Floats, point: Floats) -> None:
    for j in range(first, len(axes)):
        if axes[j].log:
            point[j] = level_coordinate(axes[j], _log_level(axes[j], sample[j]))


@compiled
def thresholds(axis: Record, coordinate: float) -> tuple[float, float]:
    """Return the thresholds around a discrete coordinate, (14) and (15). Past an end value they are infinite."""
    if axis.log:
        return _log_thresholds(axis, coordinate)
    level = _rounded(clip(coordinate, axis.low, axis.high))
    return level - 0.5 if level > axis.low else -math.inf, level + 0.5 if level < axis.high else math.inf


@compiled
def _log_thresholds(axis: Record, coordinate: float) -> tuple[float, float]:
    level = _log_level(axis, coordinate)
    lower = _log_threshold(axis, level - 1) if level > axis.low else -math.inf
    return lower, _log_threshold(axis, level) if level < axis.high else math.inf


@compiled
def decode(domain: Domain, point: Floats, numbers: Floats) -> None:
    """Write a legal point's numbers, in the user's order. Fixed variables are left alone."""
    if domain.plain:
        copy(point, numbers)
    else:
        _decode_axes(domain.axes, domain.n_continuous, point, numbers)


@compiled
def _decode_axes(axes: Axes, reals: int, point: Floats, numbers: Floats) -> None:
    for j in range(len(axes)):
        axis = axes[j]
        value = point[j]
        if j >= reals:
            value = _number(axis, _log_level(axis, value) if axis.log else value)
        elif axis.log:
            # exp(log(bound)) is not quite the bound.
            if value <= math.log(axis.low):
                value = axis.low
            elif value >= math.log(axis.high):
                value = axis.high
            else:
                value = clip(math.exp(value), axis.low, axis.high)
        numbers[axis.position] = value


@compiled
def round_rows(domain: Domain, samples: Matrix) -> None:
    """Make each row the nearest legal point, categories too."""
    for i in range(len(samples)):
        for j in range(domain.dim):
            samples[i, j] = nearest(domain, j, samples[i, j])


def rounded(domain: Domain, samples: Floats) -> Floats:
    """Return the legal point nearest to a sample, or to each row of samples."""
    points = np.array(samples, float, order="C", ndmin=2)
    entry_point(round_rows)(domain, points)
    return points.reshape(samples.shape)


def numbers_of(domain: Domain, point: Floats) -> Floats:
    """Return the user's numbers for a legal point."""
    numbers = domain.template.copy()
    entry_point(decode)(domain, np.ascontiguousarray(point), numbers)
    return numbers


def nearest_numbers(domain: Domain, sample: Floats) -> Floats:
    """Return the user's numbers for the legal point that is nearest to a sample."""
    return numbers_of(domain, rounded(domain, sample))
