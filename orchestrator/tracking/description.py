"""Writes an experiment's description, which MLflow shows above every view: the findings, and links to the rest."""

import math
import re
from collections.abc import Mapping

import numpy as np

from orchestrator.plan.cell import digest
from orchestrator.plan.sweep import Sweep
from orchestrator.tracking.overview import Overview
from orchestrator.tracking.runs import LONGEST_TAG
from orchestrator.tracking.views import views_in

NOTE = "mlflow.note.content"
FINDINGS = "marginlab.findings"  # its first sentences
PAGE = "marginlab.page."  # with a summary's name: the id of its run

_WRITTEN = "marginlab.description"  # the digest of what we last wrote, to tell it from a user's own text
_MAX_FACTORS = 3
_MAX_PAGES = 6
_LONGEST_NAME = 80


def findings(sweep: Sweep, overview: Overview, why: str | None) -> str:
    """Say which configuration is best and which factors matter most. `why` is the address of a view of those."""
    sentences = [_on_the_best(sweep, overview)] if overview.configurations > 1 else []
    if len(overview.shares) > 1:
        shares = [f"**{_text(name)}** ({total:.2f})" for name, (_, total) in overview.shares.items()]
        link = f"; [see why]({why})" if why else ""
        sentence = f"What matters most, by total share of variance: {', '.join(shares[:_MAX_FACTORS])}{link}."
        # Only the first line shows at once, and of many settings the best one says the least.
        sentences.insert(0 if overview.configurations > len(overview.standings) else 1, sentence)
    return " ".join(sentences)


def _on_the_best(sweep: Sweep, overview: Overview) -> str:
    best = overview.standings[0]
    label = _text(sweep.labels.configuration(best.cell).label)
    samples = overview.samples
    first_places = np.full(samples.group.max() + 1, np.inf)
    np.minimum.at(first_places, samples.group, overview.places)
    behind = {group: place for group, place in best.places.items() if place > first_places[group]}
    losses = ""
    if named := [group for group in behind if group < len(overview.problems)]:
        worst = max(named, key=behind.__getitem__)
        ratio = best.ert_ratios[worst]
        cost = "" if np.isnan(ratio) else f", {ratio:.3g} times the best ERT"
        losses = f". It loses most on **{_text(overview.problems[worst])}** (place {behind[worst]:g}{cost})"
    ties = sum(math.isclose(other.mean_place, best.mean_place) for other in overview.standings[1:])
    shared = f" (in a tie with {ties:,} more)" if ties else ""
    return f"First of {overview.configurations:,}: **{label}**{shared}{losses}."


def page_tag(summary_name: str) -> str:
    """Return the key of the experiment's tag that points to a summary's run. MLflow allows few signs in a key."""
    return PAGE + " ".join(re.findall(r"\w+(?:\.\w+)*", summary_name, re.ASCII))[:_LONGEST_NAME].rstrip(" .")


def description_tags(tags: Mapping[str, str | None], experiment_id: str, mark: str) -> dict[str, str]:
    """Return the tags that describe an experiment with these tags, or none if a user has written a description."""
    if (note := tags.get(NOTE)) and digest(note) != tags.get(_WRITTEN):
        return {}
    pages = [
        f"[{_text(tag.removeprefix(PAGE).capitalize())}](#/experiments/{experiment_id}/runs/{run}/artifacts/report.html)"
        for tag, run in sorted(tags.items(), key=lambda item: (" " in item[0], item[0]))
        if tag.startswith(PAGE)
    ][:_MAX_PAGES]
    hint = [] if pages else ["`marginlab report` adds a link to the report here."]
    note = " · ".join(filter(None, [*pages, tags.get(FINDINGS), *hint])) + "\n\nViews: "
    for position, view in enumerate(views_in(tags, mark)):
        link = f"{' · ' if position else ''}[{_text(view.name)}]({view.link('', experiment_id)})"
        if len(note) + len(link) > LONGEST_TAG:
            break
        note += link
    return {NOTE: note, _WRITTEN: digest(note)}


def _text(text: str) -> str:
    """Shorten a user's text, and escape it for Markdown."""
    short = text if len(text) <= _LONGEST_NAME else f"{text[:_LONGEST_NAME]}…"
    return re.sub(r"[^\w ,.=/]|_", lambda sign: f"&#{ord(sign[0])};", short)
