"""Computes what MLflow shows of a whole sweep: a run for each configuration, and for each level of each factor."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Floats
from orchestrator.analysis.ranking import SampleTable, places_of, sample_table
from orchestrator.analysis.results import SweepResults, read_results
from orchestrator.analysis.sensitivity.layout import Layout, layout_of
from orchestrator.analysis.sensitivity.levels import Level, level_bins, levels_in
from orchestrator.analysis.sensitivity.shares import variance_shares
from orchestrator.analysis.standings import OverallResult, standings
from orchestrator.grouping import first_rows
from orchestrator.plan.cell import digest
from orchestrator.plan.labels import Configuration
from orchestrator.plan.sweep import Sweep
from orchestrator.report.palette import ordered_styles, plain_styles
from orchestrator.report.sensitivity_text import span
from orchestrator.store.reader import Store
from orchestrator.tracking import content
from orchestrator.tracking.presentation import Presentation, prefixes
from orchestrator.tracking.reconciler import CURRENT, STATE, RunSpec
from orchestrator.tracking.runs import COLOUR, Metrics
from orchestrator.tracking.selection import Budget
from orchestrator.tracking.views import GROUP, ORDER, key_of

KINDS = ("variant", "level")
RANKING = "Overview"  # the name of the view of the configurations
MAX_PROBLEMS = 48  # with metrics of their own in a configuration's run

_BEST_OF_MANY = 16  # configurations that get runs, if there are too many for all


@dataclass(frozen=True)
class Overview:
    """The analysis of a sweep that MLflow shows. It has the numbers of `report` and `sensitivity`."""

    results: SweepResults
    samples: SampleTable
    places: Floats  # of each sample on its problem
    problems: list[str]  # with their dimensions, by the code of their group
    standings: list[OverallResult]  # the best first
    configurations: int  # that were ranked
    levels: list[Level]
    # Each factor's first-order and total share of the variance, with the most important factor first.
    shares: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, store: Store, sweep: Sweep, budget: Budget) -> "Overview":
        results = read_results(store, sweep.cells, with_targets=False)
        samples = sample_table(results, sweep.labels, sweep.labels.configuration_codes)
        if not len(samples.group):
            return cls(results, samples, np.empty(0), [], [], 0, [], {})
        rows = np.flatnonzero(samples.of_cell >= 0)
        firsts = sweep.cells.take(rows[first_rows(samples.group[samples.of_cell[rows]])][:MAX_PROBLEMS])
        problems = [f"{sweep.labels.problem(cell)}, N = {cell.dim}" for cell in firsts]
        places = places_of(samples.group, samples.configuration, samples.merits)
        chosen = places.order
        if len(chosen) > budget.configurations:
            defaults = samples.configuration[samples.of_cell[rows[sweep.cells.has_defaults[rows]]]]
            chosen = chosen[(np.arange(len(chosen)) < _BEST_OF_MANY) | np.isin(chosen, defaults[:1])]
        ranked = standings(store, results, samples, places, chosen, budget.overview_points or 64)
        layout = layout_of(results, [])
        levels = list(_levels(store, results, layout, budget)) if layout else []
        return cls(
            results,
            samples,
            places.within_group,
            problems,
            ranked,
            len(places.order),
            levels,
            _shares(layout) if layout else {},
        )

    def specs(self, sweep: Sweep, presentation: Presentation, mark: str) -> list[RunSpec]:
        return [*self._configuration_specs(sweep, presentation, mark), *self._level_specs(sweep, mark)]

    def _configuration_specs(self, sweep: Sweep, presentation: Presentation, mark: str) -> Iterator[RunSpec]:
        configurations = [sweep.labels.configuration(standing.cell) for standing in self.standings]
        labels = [configuration.label for configuration in configurations]
        # Colours are those of the cells, unless there are so many that these few could not be told apart.
        styles = (
            presentation.styles
            if len(labels) == len(presentation.styles) == self.configurations
            else ordered_styles(labels)
        )
        starts = prefixes(configurations, labels)
        for position, (standing, configuration) in enumerate(
            zip(self.standings, configurations, strict=True)
        ):
            label = labels[position]
            params = {content.as_key(name): value for name, value in configuration.settings.items()}
            params |= {"optimizer": standing.cell.optimizer, "variant": label}
            tags = {COLOUR: styles[label].colour, GROUP: key_of(mark, RANKING), ORDER: f"{position:05d}"}
            yield _spec(
                sweep,
                "variant",
                starts[position] + label,
                params,
                tags,
                self._configuration_metrics(standing),
            )

    def _configuration_metrics(self, standing: OverallResult) -> Metrics:
        numbers = {
            name: getattr(standing, name) for name in ("rank", "mean_place", "success_rate", "ert_ratio")
        }
        for group, key in enumerate(problem_keys(self.problems)):
            numbers |= {
                f"{key} place": standing.places.get(group),
                f"{key} ert_ratio": standing.ert_ratios.get(group),
            }
        series = {"targets_reached": standing.targets_reached, "trials_solved": standing.trials_solved}
        return {**content.single_points(numbers), **content.finite_series(standing.budgets, series)}

    def _level_specs(self, sweep: Sweep, mark: str) -> Iterator[RunSpec]:
        for view_name, levels in self.levels_by_view.items():
            factor = levels[0].factor
            values = [span(factor, level.levels) for level in levels]
            names = [f"{factor.name}={value}" for value in values]
            styles = (plain_styles if factor.positions is None else ordered_styles)(
                list(map(str, range(len(names))))
            )
            starts = prefixes([Configuration("", {"": value}) for value in values], names)
            shares = dict(zip(("first_order", "total"), self.shares.get(factor.name, ()), strict=False))
            for position, level in enumerate(levels):
                params = {"problem": level.block.name, "dim": str(level.block.dim), "factor": factor.name}
                params["level"] = values[position]
                # Bins of a narrow range may look alike in three digits.
                if values.count(values[position]) > 1:
                    params["bin"] = str(position)
                tags = {
                    COLOUR: styles[str(position)].colour,
                    GROUP: key_of(mark, view_name),
                    ORDER: f"{position:05d}",
                }
                metrics = content.single_points({**level.summary, "response": level.response, **shares})
                series = content.trace_series(level.cell, level.curves) if level.curves else {}
                yield _spec(
                    sweep, "level", starts[position] + names[position], params, tags, {**metrics, **series}
                )

    @functools.cached_property
    def levels_by_view(self) -> dict[str, list[Level]]:
        """The levels of each factor on each problem, by the name of their view, the most important factor first."""
        order = list(self.shares)
        views: dict[str, list[Level]] = {}
        for level in sorted(self.levels, key=lambda own: order.index(own.factor.name) if order else 0):
            views.setdefault(f"{level.factor.name} on {level.block.name}, N = {level.block.dim}", []).append(
                level
            )
        return views


def problem_keys(problems: list[str]) -> list[str]:
    """Return for each problem's name a distinct prefix for the keys of its metrics."""
    keys = [
        content.as_key(name.replace(", N = ", " N").replace("/", " ").replace("=", " ")) for name in problems
    ]
    return [
        f"on/{key}" if keys.count(key) == 1 else f"on/{key} {digest(name)[:4]}"
        for key, name in zip(keys, problems, strict=True)
    ]


def _levels(store: Store, results: SweepResults, layout: Layout, budget: Budget) -> Iterator[Level]:
    """Yield the levels on as many problems as the budget allows."""
    factors = layout.design.factors
    # The levels of a single listed factor are the cells themselves.
    if len(factors) == 1 and not factors[0].sampled and len(factors[0].levels) > budget.levels_of_one_factor:
        return
    per_block = sum(len(level_bins(factor)) for factor in factors)
    for position in range(min(len(layout.blocks), max(budget.levels // per_block, 1))):
        yield from levels_in(store, results, layout, position, budget.overview_points)


def _shares(layout: Layout) -> dict[str, tuple[float, float]]:
    if not (shares := variance_shares(layout.design, [], resamples=0)):
        return {}
    found = zip(
        layout.design.factors, shares.first_order[:, 0].tolist(), shares.total[:, 0].tolist(), strict=True
    )
    return {factor.name: (first, total) for factor, first, total in sorted(found, key=lambda own: -own[2])}


def _spec(
    sweep: Sweep, kind: str, name: str, params: dict[str, str], tags: dict[str, str], metrics: Metrics
) -> RunSpec:
    """Specify a run. Its params cannot change, so they are its identity. Its metrics are sent again only if
    they change.
    """
    version = digest(metrics)
    return RunSpec(
        f"{kind}-{digest([sweep.name, params])}",
        kind,
        name,
        params=lambda: {key: value[: content.LONGEST_PARAM] for key, value in params.items()},
        tags=tags | {CURRENT: "true"},
        metrics=lambda: metrics,
        versions={STATE: version},
        data_version=version,
    )
