"""What MLflow shows, read back through its own API."""

import json
import re
import sqlite3
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from driving import Tracked
from support import first_release, planned, send, stored

from orchestrator.store.folder import Folder
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import load_sweep
from orchestrator.tracking import artifacts, clients, selection
from orchestrator.tracking.address import Address
from orchestrator.tracking.commands import log_summary, views_to_show
from orchestrator.tracking.ownership import mark_of
from orchestrator.tracking.sweep_sync import SweepSync
from orchestrator.tracking.views import views_in

DATA = Path(__file__).parent.parent / "data"
OUT = Path("marginlab-results")
TRACES = ["f_mean", "sigma", "distance_real", "distance_discrete", "std_real", "std_discrete"]


def synced(sweep, uri=None, part_size=1000):
    folder = stored(OUT, sweep, part_size)
    send(folder, uri)
    return Tracked(sweep.name, uri)


def sweep_of(**flags):
    return planned(
        **{"name": "s", "problem": ["sphere-int"], "dim": [20], "trials": 5, "trial_runs": 1} | flags
    )


@pytest.fixture(autouse=True)
def _no_pictures(here, monkeypatch):
    monkeypatch.setattr("orchestrator.tracking.selection.FEW_PICTURES", 0)


def test_a_cells_series_are_medians_in_which_an_ended_trial_keeps_its_last_value():
    tracked = synced(sweep_of(trace="full"), part_size=2)
    (cell,), rows = tracked.runs("cell"), pd.read_parquet(OUT / "full-traces")
    for name in ("distance", "std"):
        block = np.stack(rows[name]).astype(float)
        rows[f"{name}_real"], rows[f"{name}_discrete"] = (
            np.sqrt((half**2).mean(axis=1)) for half in np.hsplit(block, 2)
        )
    for name in TRACES:
        steps, values = zip(*tracked.history(cell, f"trace/{name}"), strict=True)
        medians = rows.pivot(index="evaluations", columns="trial", values=name).ffill().median(axis=1)
        assert len(steps) >= 40
        np.testing.assert_allclose(values, medians[list(steps)], rtol=1e-6)


def test_a_trial_has_forty_points_for_each_variable_and_more_with_a_full_trace():
    for trace, least in (("thinned", 40), ("full", 150)):
        tracked = synced(sweep_of(trace=trace, trials=1))
        (trial,) = tracked.runs("trial")
        assert (
            min(
                len(tracked.history(trial, key))
                for key in ("distance/0", "std/19", "sigma", "trace/std_real")
            )
            >= least
        )


def test_the_curves_grow_while_trials_come_in():
    sweep = sweep_of(trials=4)
    for count in (1, 3):
        folder = stored(OUT, sweep_of(trials=count))
        client = clients.connect(folder, Address.choose(folder, None))
        SweepSync(client, Store(folder), sweep, False, []).sync_cells([0], running=True)
        tracked = Tracked("s")
        (cell,) = tracked.runs("cell")
        steps = [step for step, _ in tracked.history(cell, "trace/std_discrete")]
        assert (cell.info.status, cell.data.metrics["trials"]) == ("RUNNING", count) and len(steps) == len(
            set(steps)
        ) >= 40


def test_a_variant_has_one_colour_and_rows_and_colours_follow_the_values():
    sweep = sweep_of(dim=[4, 6], trials=1, options={"alpha": ["1/N", "0.1/N", "0.5/N"]})
    tracked = synced(sweep)
    listed = views_in(tracked.client.get_experiment(tracked.experiment).tags, mark_of(Folder(OUT), "s"))
    rows = tracked.client.search_runs(
        [tracked.experiment],
        f"tags.`marginlab.view` = '{listed[2].key}'",
        order_by=["tags.`marginlab.order`"],
    )
    assert [run.info.run_name for run in rows] == ["alpha=0.1/N N=6", "alpha=0.5/N N=6", "alpha=1/N N=6"]
    assert [run.data.metrics["swept/alpha times N"] for run in rows] == [0.1, 0.5, 1]
    assert (
        len({(run.info.run_name.split()[0], run.data.tags["mlflow.runColor"]) for run in tracked.runs()}) == 3
    )
    brightness = [
        np.dot(list(bytes.fromhex(run.data.tags["mlflow.runColor"][1:])), [0.3, 0.6, 0.1]) for run in rows
    ]
    assert brightness == sorted(brightness)
    views = [
        json.loads(value)
        for key, value in tracked.client.get_experiment(tracked.experiment).tags.items()
        if "ViewState" in key
    ]
    names = [
        "Overview",
        "sphere-int, N = 4",
        "sphere-int, N = 6",
        "alpha on sphere-int, N = 4",
        "alpha on sphere-int, N = 6",
    ]
    assert [view["name"] for view in sorted(views, key=lambda view: -view["createdAt"])] == names


def test_large_traces_are_links_and_no_second_copy(monkeypatch):
    monkeypatch.setattr(artifacts, "MIN_LINKED_BYTES", 1000)
    tracked = synced(sweep_of(), part_size=2)
    assert min(path.stat().st_nlink for path in OUT.glob("traces/*/*.parquet")) == 2
    downloaded = pd.read_parquet(tracked.download(tracked.runs("cell")[0], "traces.parquet"))
    assert downloaded.f_mean.equals(pd.read_parquet(OUT / "traces").f_mean)


def everything_in(database):
    """Every row of every table, with runs by their keys and without times."""
    with sqlite3.connect(database) as sql:
        keys = dict(sql.execute("SELECT run_uuid, value FROM tags WHERE key = 'marginlab.key'"))
        tables = {
            name: pd.read_sql(f"SELECT * FROM {name}", sql)
            for (name,) in sql.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        }
    for name, table in tables.items():
        for column in table.filter(regex="time"):
            table[column] = table[column].notna()
        table = table.map(str).replace(
            keys | {r'"createdAt": \d+': "", r".*/artifacts/default": ""}, regex=True
        )
        tables[name] = set(table.itertuples(index=False, name=None))
    return tables


def test_our_own_sql_writes_the_rows_that_mlflows_api_writes(here, monkeypatch):
    (here / "api.db").write_bytes(clients._empty_database())
    (here / "page").mkdir()
    (here / "page/report.html").write_text("<p>")
    monkeypatch.setattr(selection, "THROUGH_THE_API", selection.DEFAULT_DATABASE)
    for uri in (None, f"sqlite:///{here}/api.db"):
        for alphas in (["0.1", "0.2"], ["0.2", "0.3"]):
            tracked = synced(sweep_of(dim=[2], budget=[30], trials=2, options={"alpha": alphas}), uri)
        for kind in ("cell", "trial"):
            tracked.client.delete_run(
                next(run for run in tracked.runs(kind) if "0.3" in run.info.run_name).info.run_id
            )
        folder = Folder(OUT)
        send(folder, uri)
        log_summary(
            folder,
            Address.choose(folder, uri),
            load_sweep(folder),
            "report",
            here / "page",
            {"a": 1.5, "b": np.nan},
        )
    ours, theirs = everything_in(OUT / "mlflow.db"), everything_in("api.db")
    assert len(ours["runs"]) == 13 and len(ours["metrics"]) > 1000
    for rows in (ours, theirs):  # the description's digest covers a run's random id
        rows["experiment_tags"] = {
            row for row in rows["experiment_tags"] if not re.search("written_by|description", row[0])
        }
    theirs["tags"] = {row for row in theirs["tags"] if row[0] != "marginlab.stamp"}  # only the API needs it
    (superseded,) = theirs["metrics"] - ours["metrics"]  # only our own SQL can delete a point
    assert superseded[0] == "rank"
    theirs["metrics"].remove(superseded)
    for table in theirs:
        assert ours[table] == theirs[table], table


def test_an_old_folder_keeps_all_that_it_had_in_mlflow_and_gains_the_new_view():
    first_release(OUT)
    (OUT / "mlflow.db").write_bytes(clients._empty_database())
    with sqlite3.connect(OUT / "mlflow.db") as sql:
        sql.executescript((DATA / "format-1/mlflow.sql").read_text())
    before, folder = Tracked("fixture").runs(), Folder(OUT)
    views_to_show(folder, Address.choose(folder, None), load_sweep(folder), mock.Mock())
    after = {run.info.run_id: run.data for run in Tracked("fixture").runs()}
    assert len(after) == len(before) == 6
    for run in before:
        assert run.data.params == after[run.info.run_id].params
        assert {key: after[run.info.run_id].metrics[key] for key in run.data.metrics} == pytest.approx(
            run.data.metrics
        )
    cell = next(
        data
        for data in after.values()
        if data.params["problem"] == "sphere-int" and "trial" not in data.params
    )
    assert {f"trace/{name}" for name in TRACES} <= cell.metrics.keys() and "marginlab.view" in cell.tags


def test_a_new_run_has_every_param_and_metric_that_the_first_release_gave_it():
    with sqlite3.connect(":memory:") as sql:
        sql.deserialize(clients._empty_database())
        sql.executescript((DATA / "format-1/mlflow.sql").read_text())
        of_ours = "run_uuid IN (SELECT run_uuid FROM params WHERE value = 'sphere-int')"
        released = {
            key
            for (key,) in sql.execute(
                f"SELECT key FROM params WHERE {of_ours} UNION SELECT key FROM metrics WHERE {of_ours}"
            )
        }
    runs = synced(sweep_of(dim=[2])).runs()
    assert len(released) > 40 and released <= {
        key for run in runs for key in (*run.data.params, *run.data.metrics)
    }
