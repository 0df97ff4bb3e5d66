"""The runs of configurations and of levels, beside the numbers of `report` and `sensitivity`."""

import base64
import json
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from driving import Tracked, printed
from support import planned, send, stored

import orchestrator
from orchestrator.analysis.ecdf import targets_reached
from orchestrator.analysis.judgement import judge
from orchestrator.analysis.results import read_results
from orchestrator.analysis.samples import samples_of
from orchestrator.store.reader import Store

OUT = Path("marginlab-results")
GRID = {
    "name": "s",
    "problem": ["sphere-int", "ellipsoid-int", "onemax"],
    "dim": [6],
    "budget": ["300*N"],
    "trials": 6,
    "trial_runs": 0,
    "options": {"alpha": ["0.2/N", "1/N", "2/N"], "p_target": [0.1, 0.3]},
}

pytestmark = pytest.mark.usefixtures("here")


def synced(**flags):
    sweep = planned(**GRID | flags)
    send(folder := stored(OUT, sweep))
    return sweep, folder, Tracked("s")


def view_states(tracked):
    tags = tracked.client.get_experiment(tracked.experiment).tags
    views = [json.loads(text) for key, text in tags.items() if "ViewState" in key]
    assert max(map(len, tags.values())) <= 5000
    return {view["name"]: json.loads(zlib.decompress(base64.b64decode(view["state"][8:]))) for view in views}


def test_a_configurations_run_has_the_reports_numbers():
    sweep, folder, tracked = synced()
    standings = judge(samples_of(read_results(Store(folder), sweep.cells), sweep.labels)).standings
    runs = sorted(tracked.runs("variant"), key=lambda run: run.data.tags["marginlab.order"])
    assert [run.data.params["variant"] for run in runs] == [standing.configuration for standing in standings]
    assert len({round(run.data.metrics["success_rate"], 6) for run in runs}) > 2
    for run, standing in zip(runs, standings, strict=True):
        expected = {
            "mean_place": standing.mean_place,
            "success_rate": np.concatenate([sample.success for sample in standing.samples]).mean(),
            "ert_ratio": standing.ert_ratio.value if standing.pairs else 1,
        }
        assert {key: run.data.metrics[key] for key in expected} == pytest.approx(expected)
        steps, shares = zip(*tracked.history(run, "targets_reached"), strict=True)
        np.testing.assert_allclose(shares, targets_reached(standing.samples, np.array(steps)))


def test_a_levels_run_pools_the_other_factors_as_sensitivity_does():
    _, _, tracked = synced(problem=["sphere-int"], trace="full")
    factors = {own["name"]: own for own in json.loads(printed("sensitivity", "--format", "json"))["factors"]}
    trials = orchestrator.load().trials
    traces = pd.read_parquet(OUT / "full-traces")
    runs = tracked.runs("level")
    assert len(runs) == 5
    for run in runs:
        factor = factors[run.data.params["factor"]]
        position, point = next(
            pair for pair in enumerate(factor["curve"]) if pair[1]["at"] == run.data.params["level"]
        )
        values = trials[f"options.{factor['name']}"]
        own = trials[values == sorted(set(values))[position]]
        expected = {
            "response": point["response"]["mean"],
            "success_rate": point["success_rate"],
            "total": factor["total"],
        }
        expected["ert"] = own.evaluations.sum() / own.success.sum()
        assert {key: run.data.metrics[key] for key in expected} == pytest.approx(expected)
        rows = traces[traces.cell_id.isin(own.cell_id)]
        medians = (
            rows.pivot(index="evaluations", columns=["cell_id", "trial"], values="sigma")
            .ffill()
            .median(axis=1)
        )
        steps, sigmas = zip(*tracked.history(run, "trace/sigma"), strict=True)
        np.testing.assert_allclose(sigmas, medians.reindex(steps, method="ffill"))


def test_a_sampled_design_gets_bins_and_charts_of_all_its_settings_by_importance():
    ranges = {
        "c_c": (0.1, 0.4),
        "c_p": (0.02, 0.3),
        "damping": (3, 5),
        "p_target": (0.03, 0.4),
        "p_thresh": (0.3, 0.6),
    }
    options = {
        name: {"low": low, "high": high, "log": name != "damping"} for name, (low, high) in ranges.items()
    }
    _, _, tracked = synced(problem=["sphere-int"], samples=128, trials=3, options=options)
    factors = json.loads(printed("sensitivity", "--format", "json"))["factors"]
    order = [factor["name"] for factor in sorted(factors, key=lambda factor: -factor["total"])]
    assert order[0] == "p_target" and len(tracked.runs("level")) == 5 * 8
    states = view_states(tracked)
    assert {f"{name} on sphere-int, N = 6" for name in ranges} <= states.keys()
    charts = states["Settings on sphere-int, N = 6"]["compareRunCharts"]
    assert charts[0]["type"] == "PARALLEL" and charts[0]["selectedParams"] == order
    axes = [
        chart["xaxis"]["key"]
        for chart in charts
        if chart["type"] == "SCATTER" and chart["yaxis"]["key"] == "ert"
    ]
    assert axes == [f"swept/{name}" if name == "damping" else f"swept/log10 {name}" for name in order]
    assert set(axes) <= tracked.runs("cell")[0].data.metrics.keys()


def test_runs_that_the_sweep_no_longer_has_leave_the_views():
    synced()
    _, _, tracked = synced(options={"alpha": ["0.2/N", "1/N"], "p_target": [0.1, 0.3]})
    for kind, current, earlier in (("variant", 4, 2), ("level", 8, 2)):
        is_shown = [
            run.data.tags["marginlab.view"] != "none"
            for run in tracked.runs(kind)
            if "ellipsoid" not in run.data.params.get("problem", "")
        ]
        assert (is_shown.count(True), is_shown.count(False)) == (current, earlier)


def test_names_fit_mlflow_and_a_users_text_and_description_stay_theirs(here):
    (here / "mine.py").write_text(
        "from optimizer import create\ndef make(space, seed, note=''): return create('cmawm', space, seed=seed)"
    )
    notes = [f"[x](http://e.invalid) <b> {'long/' * 60}{k}" for k in range(2)]
    flags = {
        "problem": ["onemax"],
        "optimizer": ["mine.py:make"],
        "options": {"note": notes},
        "trials": 1,
        "trial_runs": 1,
    }
    _, folder, tracked = synced(**flags)
    names = [
        run.info.run_name for kind in ("cell", "trial", "variant", "level") for run in tracked.runs(kind)
    ]
    assert len(names) == 8 and max(map(len, names)) == 250
    description = tracked.client.get_experiment(tracked.experiment).tags["mlflow.note.content"]
    assert "e.invalid" in description and "](http" not in description and "<b>" not in description
    tracked.client.set_experiment_tag(tracked.experiment, "mlflow.note.content", "mine")
    send(folder)
    assert tracked.client.get_experiment(tracked.experiment).tags["mlflow.note.content"] == "mine"
