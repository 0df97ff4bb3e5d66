"""Chooses a sweep's views in the MLflow UI: of its configurations, of each factor, and of each problem's cells."""

import statistics
from collections.abc import Iterator

import numpy as np

from optimizer.arrays import Flags, Integers
from orchestrator.grouping import group_quartiles, offsets_of
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep
from orchestrator.store.reader import Store
from orchestrator.tracking import charts, content
from orchestrator.tracking.cell_runs import DETAIL
from orchestrator.tracking.charts import Axis
from orchestrator.tracking.overview import RANKING, Overview, problem_keys
from orchestrator.tracking.presentation import RUNS_IN_A_PAGE, Presentation
from orchestrator.tracking.views import MAX_VIEWS, ChartSection, View, key_of

SETTINGS = "Settings on "  # the start of such a view's name

_MAX_CHARTED = 24  # problems or settings with charts of their own, so that a view fits in its tag
_FINAL_SIGMA = content.LOGARITHMS["sigma"]  # a chart of single values takes a series' last
_STALLED = 3  # times the typical length of a cell's curves


def _columns(cell: Cell) -> list[str]:
    """Return the metrics for a table of cells like this one."""
    return [
        *charts.measures(cell),
        *(() if cell.target is None else ("evals_median", "targets_reached")),
        "trials",
    ]


class SweepViews:
    def __init__(
        self,
        store: Store,
        sweep: Sweep,
        presentation: Presentation,
        mark: str,
        is_full: Flags,
        overview: Overview | None,
    ) -> None:
        """Take what the views depend on. `is_full` marks the cells with full detail, and `overview` is None
        while trials run.
        """
        self._store = store
        self._sweep = sweep
        self._presentation = presentation
        self._mark = mark
        self._is_full = is_full
        self._overview = overview

    def all(self) -> list[View]:
        """Return the views in the order of the menu. The first is the one that the printed link opens."""
        groups = list(self._presentation.groups.items())[:MAX_VIEWS]
        problems = [self._problem(name, rows) for name, rows in groups]
        settings = [view for name, rows in groups for view in self._settings(name, rows)]
        ranking = list(self._ranking())
        factors = list(self._factors())
        if self._overview and len(self._overview.problems) > 1:
            return [*ranking, *problems, *settings, *factors]
        if groups and len(groups[0][1]) > RUNS_IN_A_PAGE:
            return [*settings, *problems, *factors, *ranking]
        return [*problems, *settings, *factors, *ranking]

    def _view(
        self, name: str, sections: list[ChartSection], columns: list[str], group: str = "", **tags: str
    ) -> View:
        sweep = self._sweep
        title = name if sweep.experiment == sweep.name else f"{name} ({sweep.name})"
        return View(
            key_of(self._mark, name), title, key_of(self._mark, group or name), sections, columns, tags
        )

    def _ranking(self) -> Iterator[View]:
        if not (self._overview and self._overview.standings):
            return
        overview = self._overview
        samples = overview.samples
        is_solved = np.bincount(samples.group, samples.successes) > 0
        overall = ["mean_place", "ert_ratio", "success_rate"]
        distributions = [
            charts.line("targets_reached", "share of targets reached", log_x=True),
            charts.line("trials_solved", "share of trials solved", log_x=True),
        ]
        keys = problem_keys(overview.problems)[:_MAX_CHARTED]
        each = [f"{key} {'ert_ratio' if is_solved[group] else 'place'}" for group, key in enumerate(keys)]
        height = max(16 * len(overview.standings) + 170, 320)
        sections = [
            ChartSection("Over all problems", list(map(charts.bars, overall)), height=height),
            ChartSection("Run-time distributions", distributions, columns=2),
            ChartSection("ERT over each problem's least", list(map(charts.bars, each)), 2, height),
        ]
        yield self._view(RANKING, sections, [*overall, *each])

    def _problem(self, name: str, rows: Integers) -> View:
        """Return the view of a problem's cells, or of very many only those with full detail."""
        featured = rows[self._is_full[rows]]
        is_narrowed = len(rows) > RUNS_IN_A_PAGE and 0 < len(featured) < len(rows)
        cell = self._sweep.cells[int(rows[0])]
        measures = charts.measures(cell)
        axes = {} if is_narrowed else self._axes(self._sweep.cells.take(rows))
        sections = [
            ChartSection(
                "Median traces",
                charts.traces(
                    cell,
                    self._is_constrained(rows),
                    self._further_traces(rows),
                    self._end(featured if is_narrowed else rows),
                ),
            ),
            ChartSection("Outcomes", [*map(charts.bars, measures), charts.best_so_far(cell)]),
            ChartSection("Outcomes against each setting", self._scatters(axes, measures), columns=2),
        ]
        return self._view(name, sections, _columns(cell), **({DETAIL: "full"} if is_narrowed else {}))

    def _settings(self, name: str, rows: Integers) -> Iterator[View]:
        cells = self._sweep.cells.take(rows)
        axes = self._axes(cells)
        if len(axes) < 2:
            return
        cell = cells[0]
        measures = charts.measures(cell)
        # A line that lacks a value is not drawn, and a cell without a success has no ERT.
        shown = [measures[-1], *([] if self._sweep.trace == "none" else [_FINAL_SIGMA])]
        params = [content.param_key(cell, setting) for setting in axes]
        x, y, *_ = axes.values()
        titles = {
            _FINAL_SIGMA: "Final σ (log₁₀)",
            "success_rate": "Success rate",
            "best_f_median": "Best value",
        }
        sections = [
            ChartSection(
                "Settings, the most important first", [charts.parallel_coordinates(params, shown)], 1, 340
            ),
            *(
                ChartSection(f"{titles[key]} over the first two", [charts.contour(x, y, key)], 1, 420)
                for key in shown[::-1]
            ),
            ChartSection("Outcomes against each setting", self._scatters(axes, measures), columns=2),
        ]
        yield self._view(SETTINGS + name, sections, _columns(cell), group=name)

    def _factors(self) -> Iterator[View]:
        if not self._overview:
            return
        for name, levels in self._overview.levels_by_view.items():
            cell = levels[0].cell
            rows = levels[0].block.rows
            traces = charts.traces(cell, self._is_constrained(rows), self._further_traces(rows))
            outcomes = [charts.bars(key) for key in (*charts.measures(cell), "response")]
            sections = [ChartSection("Median traces by level", traces), ChartSection("Outcomes", outcomes)]
            yield self._view(name, sections, [*_columns(cell), "response", "first_order", "total"])

    def _axes(self, cells: Cells) -> dict[str, Axis]:
        """Return the settings that vary among these cells, the most important first."""
        order = list(self._overview.shares) if self._overview else []
        names = sorted(
            cells.names("settings"), key=lambda name: order.index(name) if name in order else len(order)
        )
        logarithmic = content.logarithmic_settings(self._sweep)
        axes: dict[str, Axis] = {}
        for name in names:
            column = cells.setting(name)
            if len(np.unique(column.codes[column.codes >= 0])) > 1 and len(axes) < _MAX_CHARTED:
                powers = np.unique(column.numbers.powers)
                if len(powers) == 1 and not np.isnan(powers[0]):
                    axes[name] = Axis(
                        "METRIC", content.swept_key(name, float(powers[0]), name in logarithmic)
                    )
                else:
                    having = cells[int(np.argmax(column.codes >= 0))]
                    axes[name] = Axis("PARAM", content.param_key(having, name))
        return axes

    def _scatters(self, axes: dict[str, Axis], measures: list[str]) -> list[charts.Chart]:
        return [charts.scatter(axis, key) for axis in axes.values() for key in measures]

    def _further_traces(self, rows: Integers) -> list[str]:
        """Return the names of the success rate, if one of these cells may have it, and of their own traces."""
        cells = self._sweep.cells.take(rows)
        templates = (cells.templates[code] for code in np.unique(cells.template))
        has_success_rate = any("p_target" in cell.options or cell.optimizer == "auto" for cell in templates)
        own = self._store.own_traces(cells) if self._overview else ()
        return [*(["p_succ"] if has_success_rate else []), *own[:_MAX_CHARTED]]

    def _is_constrained(self, rows: Integers) -> bool:
        if not self._overview:
            return False
        results = self._overview.results
        return not np.isnan(results.violation[results.offsets[rows[results.counts[rows] > 0]]]).all()

    def _end(self, rows: Integers) -> int | None:
        """Return where to end the axis if a stalled cell would squash the others' curves. A double click
        shows all.
        """
        if not self._overview:
            return None
        results = self._overview.results
        rows = rows[results.counts[rows] > 0]
        lengths = group_quartiles(
            results.evaluations[results.entries_of(rows)].astype(float), offsets_of(results.counts[rows])
        )[2]
        typical = statistics.median_low(lengths) if len(rows) else 0
        return int(2 * typical) if lengths.max(initial=0) > _STALLED * typical else None
