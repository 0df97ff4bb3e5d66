"""Own traces, from a variant or an own optimizer to the store, MLflow and the figures; and own optimizers' starts."""

import base64
import json
import math
import zlib

import numpy as np
import pandas as pd
import pytest
from driving import Tracked
from support import planned, send, stored

import orchestrator
from benchmarks.catalog import FAMILIES
from benchmarks.trials.trial import Trial
from optimizer import Binary, Categorical, Integer, Ordinal, Real, Space, Variant, create, minimize
from optimizer.engine import own_traces
from optimizer.methods.users import users_method
from orchestrator.execution.replay import replay
from orchestrator.report.trace_figure import trial_figure
from orchestrator.store import tables

MINE = """
from optimizer import Variant, create

class Counting(Variant):
    traces = ("successes", "twice", "p_succ")

    def start(self):
        self.successes = 0

    def step_size(self, success):
        self.successes += success
        Variant.step_size(self, success)

    def twice(self):
        return 2 * self.sigma

class Own:
    traces = ["told", "later"]

    def __init__(self, space, seed):
        self.inner, self.told, self.later = create("cmawm", space, seed=seed), 0, None
        self.ask = self.inner.ask

    def tell(self, x, value):
        self.inner.tell(x, value)
        self.told += 1
        self.later = -1.5 if self.told > 50 else None
"""
OPTIMIZERS = ["mine.py:Counting", "mine.py:Own", "elitist-cmawm", "cmawm"]
OWN = {"mine.py:Counting": ["successes", "twice"], "mine.py:Own": ["told", "later"]}


def test_cells_with_different_traces_share_a_sweep_and_those_reach_every_reader(here):
    (here / "mine.py").write_text(MINE)
    sweep = planned(name="s", problem=["sphere-int"], dim=[4], budget=[200], trials=3, optimizer=OPTIMIZERS)
    folder = stored(here / "marginlab-results", sweep, part_size=1)
    results = orchestrator.load()
    assert len(list(folder.root.glob("traces/*/*.parquet"))) == 1, "the parts were to be merged"
    ids = dict(zip(results.trials.optimizer, results.trials.trial_id, strict=True))
    traces = {name: results.trace(trial) for name, trial in ids.items()}
    for name, trace in traces.items():
        assert list(trace.columns) == tables.TRACES.names + OWN.get(name, [])
        assert trace.p_succ.notna().all() == (name in ("mine.py:Counting", "elitist-cmawm"))
    counting, own = traces["mine.py:Counting"], traces["mine.py:Own"]
    assert (counting.twice == 2 * counting.sigma).all() and counting.successes.is_monotonic_increasing
    assert (own.told == own.evaluations).all() and (own.later.notna() == (own.evaluations > 50)).all()
    assert len(pd.read_parquet(folder.root / "traces")) > 12 * 50

    again = replay(folder, ids["mine.py:Counting"])
    full = pd.read_parquet(again.trace_path)
    successes = np.diff(full.successes)
    np.testing.assert_allclose(full.p_succ[1:], (11 * full.p_succ[:-1] + successes) / 12, rtol=1e-6)
    titles = [panel.get_title() for panel in trial_figure(again.cell, again.number, again.thinned).axes]
    assert not again.differences and titles[4:] == ["success rate", "successes", "twice"]
    titles = {panel.get_title() for panel in results.figures()["traces-1"].axes}
    assert titles > {"success rate", "successes", "twice", "told", "later"}

    send(folder)
    tracked = Tracked("s")
    for run in tracked.runs():
        further = {"trace/p_succ", "trace/successes", "trace/twice", "trace/told", "trace/later"}
        trace = traces[run.data.params["optimizer"]].dropna(axis=1, how="all")
        assert further & run.data.metrics.keys() == further & {f"trace/{name}" for name in trace}
    tags = tracked.client.get_experiment(tracked.experiment).tags
    states = (json.loads(tag)["state"].removeprefix("deflate;") for key, tag in tags.items() if "View" in key)
    views = b"".join(zlib.decompress(base64.b64decode(state)) for state in states).decode()
    assert all(f'"trace/{name}"' in views for name in ("p_succ", "twice", "told"))


def test_the_names_that_are_taken_are_the_stores():
    assert set(tables.TRACES.names) - {own_traces.SUCCESS_RATE} == own_traces.TAKEN


def run_trial(optimizer, trace="thinned", problem="sphere-int", seed=0, budget=20_000):
    built, method = FAMILIES[problem].build(10, 1), users_method("mine", optimizer)
    trial = Trial(
        built, method, method.resolve(built.space, {}), seed=seed, budget=budget, target=None, trace=trace
    )
    return trial.finish(), trial


def test_they_are_computed_only_for_rows():
    calls = []

    class Costly(Variant):
        compiled = False
        traces = ("costly",)

        def costly(self):
            calls.append(self.evaluations)
            return 0

    run_trial(Costly, "none", budget=500)
    assert create(Costly, [Real()]).sigma == 1 and not calls
    assert set(run_trial(Costly, budget=500)[1].thinned.evaluations) <= set(calls) and len(calls) < 260


@pytest.mark.parametrize(
    ("traces", "cause"),
    [
        (("sigma",), "has a column sigma already"),
        (("a b",), "not the name of an attribute"),
        (("alpah",), "did you mean 'alpha'"),
        (("mean",), "mean is not a number"),
        (("at_edge",), "must take no argument"),
        ({"alpha": 1}, "must be a tuple"),
    ],
)
def test_a_wrong_trace_is_named(traces, cause):
    with pytest.raises(ValueError, match=cause):
        create(type("Mine", (Variant,), {"traces": traces}), [Real()])


def wrapper(space, seed, x0):
    return create("elitist-cmawm", space, seed=seed, x0=x0)


@pytest.mark.parametrize("problem", ["ellipsoid-int", "sphere-onemax", "binval"])
def test_an_own_optimizer_that_wraps_ours_is_the_same_to_the_bit(problem):
    ours, wrapped = (
        run_trial(optimizer, "none", problem, seed=4, budget=300)[0].improvements
        for optimizer in (type("Same", (Variant,), {}), wrapper)
    )
    np.testing.assert_array_equal(wrapped, ours)


def test_it_can_learn_how_ours_start():
    seen = []

    def noting(space, x0):
        seen.append((space, x0))
        return create("cmawm", space)

    for seed in range(20):
        run_trial(noting, "none", "sphere-onemax", seed, budget=1)
    space = seen[0][0]
    assert space.kinds == ("real",) * 5 + ("binary",) * 5 and space.spread.tolist() == [1] * 10
    assert space.start.tolist() == FAMILIES["sphere-onemax"].build(10, 1).start(0).mean.tolist()
    assert 0.3 < np.mean([x0[5:] for _, x0 in seen]) < 0.7

    variables = [
        Real(1, 100, log=True),
        Integer(0, 8, step=2),
        Binary(),
        Ordinal(["a", "b", "c"]),
        Categorical(["x", "y"]),
        Real(),
    ]
    minimize(lambda x: 0.0, variables, 1, optimizer=noting, x0=[100, 2, 1, 0, 1, 0])
    space = seen[-1][0]
    assert space.kinds == ("real", "integer", "binary", "ordinal", "categorical", "real")
    assert space.bounds.tolist() == [[1, 100], [0, 8], [0, 1], [0, 2], [0, 1], [-math.inf, math.inf]]
    np.testing.assert_allclose(space.start, [100, 2, 1, 0, 1, 0])
    np.testing.assert_allclose(space.spread[:4], create("elitist-cmawm", Space(variables)).std[:4])
