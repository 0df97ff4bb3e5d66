"""Puts a sensitivity analysis (`analysis.sensitivity`) into words, tables and JSON."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from optimizer.arrays import Integers
from orchestrator.analysis.sensitivity import Sensitivity
from orchestrator.analysis.sensitivity.design import MISS_COST, Design, Factor
from orchestrator.analysis.sensitivity.tuning import BestSetting, Curve, MeanInterval
from orchestrator.plan.column import show
from orchestrator.report.text import Table, counted, number, share

MAX_LISTED = 50_000  # settings that are as good as the best

_ON_MARGINAL_OPTIMA = (
    "The table gives marginal optima: each factor's best values, averaged over all values of the others. "
    "Together they need not make a good setting. For that, take the one below, or run `marginlab tune`."
)


def response_name(design: Design) -> str:
    return (
        f"log evaluations, with a miss counted as {MISS_COST} budgets" if design.is_cost else "the best value"
    )


def in_users_units(design: Design, estimate: MeanInterval) -> tuple[float, float, float]:
    """Return an estimate and its interval, with a log cost as a count and a difference of log costs as a ratio."""
    values = estimate.mean, estimate.low, estimate.high
    return tuple(10 ** min(value, 300) for value in values) if design.is_cost else values  # type: ignore[return-value]


def span(factor: Factor, levels: Integers) -> str:
    """Return the range of these levels as text."""
    first, last = (_shown(factor, factor.levels[level]) for level in (levels.min(), levels.max()))
    return first if first == last else f"{first} to {last}"


def _shown(factor: Factor, value: Any) -> str:
    return factor.labels.get(value) or show(value, 3)


def default_of(factor: Factor) -> str:
    return "–" if factor.default is None else show(factor.default, 3) + factor.unit


def good_values(curve: Curve) -> str:
    """Return as text the values of a factor that are not measurably worse than its best."""
    if curve.factor.positions is None:
        return ", ".join(span(curve.factor, curve.bins[point]) for point in curve.as_good)
    stretches: list[list[int]] = []
    as_good = set(curve.as_good)
    for point in curve.as_good:
        if point - 1 not in as_good:
            stretches.append([])
        stretches[-1] += curve.bins[point].tolist()
    return ", ".join(span(curve.factor, np.array(levels)) for levels in stretches)


def summary(findings: Sensitivity) -> list[str]:
    design = findings.design
    shares = findings.shares
    if design is None:
        return findings.notes
    blocks, settings, seeds = design.response.shape
    lines = [
        f"The response is {response_name(design)}: {counted(settings, 'setting')} × {counted(seeds, 'seed')}"
        + (f", within each of {blocks} problems and dimensions." if blocks > 1 else ".")
    ]
    if shares:
        noise = (
            ""
            if shares.noise is None
            else f" The noise between seeds, {shares.noise:.0%} of all variance, is kept apart."
        )
        lines.append(
            f"Shares are of the variance between settings, by {shares.method}, with 95% intervals.{noise}"
        )
    return lines + findings.notes


def factor_table(findings: Sensitivity) -> Table:
    rows = []
    for position, curve in enumerate(findings.curves):
        indices = (
            [findings.shares.first_order[position], findings.shares.total[position]]
            if findings.shares
            else []
        )
        texts = ["{:.2f} ({:.2f} to {:.2f})".format(*index) for index in indices] or ["–", "–"]
        factor = curve.factor
        rows.append(
            [
                factor.name,
                *texts,
                span(factor, curve.bins[curve.best]),
                good_values(curve),
                default_of(factor),
            ]
        )
    return Table(
        ["factor", "first order", "total", "best on average", "as good", "default"], rows, 5, "factors"
    )


def verdict(choice: BestSetting) -> list[str]:
    design = choice.design
    lines = [_ON_MARGINAL_OPTIMA] if len(design.factors) > 1 else []
    lines.append(f"Best setting: {_setting(choice)}.")
    if choice.score:
        unit = (
            "evaluations (geometric mean)"
            if design.is_cost
            else "as its mean best value, minus any known optimum"
        )
        rate = f", with a success rate of {share(choice.success_rate)}" if design.is_cost else ""
        lines.append(
            f"On the seeds that did not pick it, it has {_estimate(design, choice.score)} {unit}{rate}."
        )
        others = len(design.settings) - 1
        lines.append(
            f"Not measurably worse there: {len(choice.as_good) - 1:,} of {counted(others, 'other setting')}."
        )
    if design.default_setting == choice.winner:
        lines.append("The best setting is the default.")
    elif choice.default_behind:
        behind = _estimate(design, choice.default_behind)
        unit = " standard deviations" if len(design.blocks) > 1 else ""
        lines.append(
            f"The default needs {behind} times as many."
            if design.is_cost
            else f"The default is {behind}{unit} behind."
        )
    elif design.default_setting is None:
        lines.append("The default setting was not run; the table shows where each default lies.")
    return lines


def block_table(findings: Sensitivity) -> Table:
    rows = []
    for choice in findings.choice_by_block:
        design = choice.design
        (problem, dim) = design.blocks[0]
        estimates = (choice.score, choice.default_behind)
        texts = ["–" if estimate is None else _estimate(design, estimate) for estimate in estimates]
        rows.append([problem, _setting(choice), str(dim), *texts])
    is_cost = findings.design is not None and findings.design.is_cost
    scored = (
        ["evaluations on other seeds", "default / best"]
        if is_cost
        else ["value on other seeds", "default − best"]
    )
    return Table(["problem", "best setting", "dim", *scored], rows, 2, "best-settings")


def _setting(choice: BestSetting) -> str:
    factors = {factor.name: factor for factor in choice.design.factors}
    return " ".join(f"{name}={_shown(factors[name], value)}" for name, value in choice.setting.items())


def _estimate(design: Design, estimate: MeanInterval) -> str:
    mean, low, high = (number(float(f"{value:.3g}")) for value in in_users_units(design, estimate))
    return mean if math.isnan(estimate.low) else f"{mean} ({low} to {high})"


def as_json(findings: Sensitivity) -> dict[str, Any]:
    design = findings.design
    shares = findings.shares
    factors = []
    for position, labelled in enumerate(findings.curves):
        # Programs get the optimizers' names, and not their labels.
        curve = replace(labelled, factor=replace(labelled.factor, labels={}))
        factor: dict[str, Any] = {"name": curve.factor.name}
        for key in ("first_order", "total"):
            index = getattr(shares, key)[position].tolist() if shares else None
            factor |= {key: index and index[0], f"{key}_interval": index and index[1:]}
        points = zip(curve.bins, curve.points, curve.success_rate, strict=True)
        factor |= {
            "best": span(curve.factor, curve.bins[curve.best]),
            "as_good": good_values(curve),
            "default": None if curve.factor.default is None else default_of(curve.factor),
            "curve": [
                {
                    "at": span(curve.factor, levels),
                    "response": _estimate_json(design, point),
                    "success_rate": rate,
                }
                for levels, point, rate in points
            ],
        }
        factors.append(factor)
    return {
        "response": design and response_name(design),
        "method": shares and shares.method,
        "factors": factors,
        "noise": shares and shares.noise,
        "unexplained": shares and shares.unexplained,
        "best": findings.choice and _choice_json(findings.choice),
        "by_problem": [
            dict(zip(("problem", "dim"), choice.design.blocks[0], strict=True)) | _choice_json(choice)
            for choice in findings.choice_by_block
        ],
        "notes": findings.notes,
    }


def _choice_json(choice: BestSetting) -> dict[str, Any]:
    return {
        "setting": choice.setting,
        "score": _estimate_json(choice.design, choice.score),
        "success_rate": choice.success_rate if choice.design.is_cost else None,
        "as_good": choice.design.settings.take(choice.as_good[:MAX_LISTED]),
        "as_good_count": len(choice.as_good),
        "default_against_best": _estimate_json(choice.design, choice.default_behind),
    }


def _estimate_json(design: Design | None, estimate: MeanInterval | None) -> dict[str, float | None] | None:
    if design is None or estimate is None:
        return None
    values = zip(("mean", "low", "high"), in_users_units(design, estimate), strict=True)
    return {name: value if math.isfinite(value) else None for name, value in values}
