"""The colour, line style and marker of each configuration, which are the same in every figure and in MLflow.

Colour follows one factor and the line style another. Numbers get a ramp from dark to light, which keeps its
order in grey. Names get Okabe and Ito's colours, which colour-blind readers can tell apart.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from optimizer import scaled
from orchestrator.plan.cell import Cell
from orchestrator.plan.labels import Configuration, Labels, value_order

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_RAMP = ("#440154", "#3b528b", "#21918c", "#5ec962", "#d8c81c")  # viridis, with a darker end for white paper
_DASHES: tuple[Any, ...] = (
    "-",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.3, 1, 1.3)),
    (0, (8, 2)),
    (0, (3, 1, 1, 1, 1, 1)),
)
MARKERS = "os^DvPX"


class SeriesStyle(NamedTuple):
    colour: str
    dashes: Any
    marker: str


Styles = dict[str, SeriesStyle]  # by a configuration's label, in the order of their values


def styles_of(cells: Sequence[Cell], labels: Labels) -> Styles:
    """Return the styles of these cells' configurations: a hue for each optimizer, or else for the option with
    most values.
    """
    found = {configuration.label: configuration for configuration in map(labels.configuration, cells)}
    optimizers = list(dict.fromkeys(configuration.optimizer for configuration in found.values()))
    dim = cells[0].dim
    order_of = functools.cache(lambda text: value_order(text, dim))
    levels = defaultdict(set)
    for configuration in found.values():
        for key, value in configuration.settings.items():
            levels[key].add(value)
    keys = sorted(levels, key=lambda key: -len(levels[key]))
    by_optimizer = len(optimizers) > 1 or not keys

    def order(configuration: Configuration) -> list[Any]:
        return [
            optimizers.index(configuration.optimizer),
            *(order_of(configuration.settings.get(key, "")) for key in keys),
        ]

    groups = defaultdict(list)  # the configurations that share a hue
    for configuration in sorted(found.values(), key=order):
        groups[configuration.optimizer if by_optimizer else configuration.settings.get(keys[0], "")].append(
            configuration.label
        )
    is_ordered = not by_optimizer and all(map(scaled.parse, groups))
    return _styles(list(groups.values()), is_ordered or len(groups) > len(COLOURS))


def plain_styles(labels: Sequence[str]) -> Styles:
    """Return a distinct colour for each label."""
    return _styles([[label] for label in labels], len(labels) > len(COLOURS))


def ordered_styles(labels: Sequence[str]) -> Styles:
    """Return colours along the ramp, in the order of the labels."""
    return _styles([[label] for label in labels], ramp=True)


def _styles(groups: list[list[str]], ramp: bool) -> Styles:
    styles = {}
    widest = max(map(len, groups), default=1)
    for position, labels in enumerate(groups):
        hue = (
            _on_ramp(position / max(len(groups) - 1, 1) * min(len(groups) / 3, 1))
            if ramp
            else _rgb(COLOURS[position])
        )
        for place, label in enumerate(labels):
            # MLflow has no line styles, so the second factor also makes the colour paler.
            pale = place / max(len(labels) - 1, 1) * min(0.2 * len(labels), 0.35 if ramp else 0.6)
            style = place if 1 < widest <= len(_DASHES) else 0 if ramp else position
            colour = "#{:02x}{:02x}{:02x}".format(*np.round(hue + (255 - hue) * pale).astype(int))
            styles[label] = SeriesStyle(
                colour, _DASHES[style % len(_DASHES)], MARKERS[position % len(MARKERS)]
            )
    return styles


def _on_ramp(share: float) -> Any:
    stops = np.array([_rgb(colour) for colour in _RAMP])
    return np.array([np.interp(share, np.linspace(0, 1, len(stops)), channel) for channel in stops.T])


def _rgb(colour: str) -> Any:
    return np.array(list(bytes.fromhex(colour[1:])), float)
