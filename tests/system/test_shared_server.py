"""An MLflow that others use too, and what may stand in front of it."""

import dataclasses
import itertools
import json
import signal
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest
from driving import COMMAND, Background, Tracked, marginlab, stored_trials
from support import first_release, planned, send, stored

from benchmarks.speed.proxy import Proxy
from optimizer.errors import InputError
from orchestrator import waiting
from orchestrator.store.folder import Folder
from orchestrator.store.sweeps import load_sweep
from orchestrator.tracking import client, clients, retry, selection, sync_queue
from orchestrator.tracking.address import Address
from orchestrator.tracking.commands import log_summary
from orchestrator.tracking.runs import KEY, KIND, TrackingError

DATA = Path(__file__).parent.parent / "data"


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    monkeypatch.setattr("orchestrator.tracking.selection.FEW_PICTURES", 0)
    monkeypatch.setattr(retry, "PAUSES", (0.01, 0.01))
    monkeypatch.setattr(sync_queue, "RETRY_SECONDS", 0.01)


@pytest.fixture
def name(here):
    return here.name


def folder_with(name, out="out", **flags):
    small = {
        "name": name,
        "problem": ["sphere-int"],
        "dim": [2, 3],
        "budget": [20],
        "trials": 2,
        "trial_runs": 1,
    }
    return stored(Path(out), planned(**small | flags))


def noting(requests):
    """A rule for a proxy that lets all pass, and notes the path and body of each request that writes."""

    def rule(method, path, body):
        is_check = "written_by" in body.decode(errors="replace") or "/marginlab-" in path
        if method != "GET" and "search" not in path and not is_check:
            requests.append((path, body))

    return rule


def snapshot(runs):
    return {run.info.run_id: run.to_dictionary() for run in runs}


def test_two_folders_with_one_sweep_name_leave_each_others_runs_alone(server, name):
    theirs, ours = folder_with(name, "theirs", dim=[2, 4]), folder_with(name, "ours")
    send(theirs, server.uri)
    (page := Path("page")).mkdir()
    log_summary(theirs, Address.choose(theirs, server.uri), load_sweep(theirs), "report", page, {"a": 1})
    tracked = Tracked(name, server.uri)
    tracked.client.update_run(tracked.runs("cell")[0].info.run_id, "RUNNING")
    before, tags = snapshot(tracked.runs()), tracked.client.get_experiment(tracked.experiment).tags

    send(ours, server.uri)
    log_summary(ours, Address.choose(ours, server.uri), load_sweep(ours), "report", page, {"a": 2})
    after = snapshot(tracked.runs())
    assert len(after) == 2 * len(before) == 10 and {id: after[id] for id in before} == before
    assert tags.items() <= tracked.client.get_experiment(tracked.experiment).tags.items()

    send(Folder(Path("ours").rename("moved")), server.uri)
    assert snapshot(tracked.runs()) == after


def test_runs_of_the_first_release_are_recognised_by_their_own_folder_alone(here):
    uri = f"sqlite:///{here}/lab.db"
    Path("lab.db").write_bytes(clients._empty_database())
    with sqlite3.connect("lab.db") as sql:
        sql.executescript(
            (DATA / "format-1/mlflow.sql").read_text().replace("file:///results", here.as_uri())
        )
    tracked = Tracked("fixture", uri)
    released = snapshot(tracked.runs())

    send(first_release(here / "a stranger's"), uri)
    assert released.items() <= snapshot(tracked.runs()).items() and len(tracked.runs()) == 2 * len(released)

    send(first_release(here / "theirs", tracking_uri="http://as.the.cluster.saw.it"), uri)
    assert len(tracked.runs()) == 2 * len(released) and all(
        "marginlab.owner" in run.data.tags for run in tracked.runs()
    )


def test_sweeps_can_share_an_experiment_of_any_name(server, name):
    for sweep, dim in (("one", 2), ("two", 3)):
        send(folder_with(sweep, dim=[dim], experiment=f"/Shared/{name}"), server.uri)
    tracked = Tracked(f"/Shared/{name}", server.uri)
    tracked.assert_each_run_once(cells=2, trials=2)
    assert {run.data.tags["marginlab.current"] for run in tracked.runs("cell")} == {"true"}


def test_databricks_gets_a_name_that_it_takes_or_we_say_how(server, name):
    folder = folder_with(name)
    api = clients.connect(folder, Address.choose(folder, server.uri))
    api.address = Address("databricks", is_default=False)
    with pytest.raises(InputError, match="--experiment /Shared/"):
        api.experiment(name)


def test_another_versions_database_is_refused_and_unchanged(here):
    import alembic.command
    import sqlalchemy
    from mlflow.store.db.utils import _get_alembic_config
    from mlflow.store.tracking.dbmodels.initial_models import Base

    uri = f"sqlite:///{here}/old.db"
    Base.metadata.create_all(sqlalchemy.create_engine(uri))
    alembic.command.upgrade(_get_alembic_config(uri), "0584bdc529eb")  # the schema of MLflow 2.22
    before = Path("old.db").read_bytes()
    said = marginlab("run", "--problem", "onemax", status=2, env={"MLFLOW_TRACKING_URI": uri}).stderr
    assert "left as it is" in said and Path("old.db").read_bytes() == before and stored_trials() == 0


@pytest.mark.soak
def test_two_commands_may_create_one_database_at_once(here):
    uri = f"sqlite:///{here}/shared.db"
    commands = [[COMMAND, "sync", "--out", folder_with("s", out).root, "--tracking-uri", uri] for out in "ab"]
    assert [process.wait() for process in [subprocess.Popen(command) for command in commands]] == [0, 0]
    assert len(Tracked("s", uri).runs()) == 8


@pytest.mark.parametrize("refusal", [(413, {}), "hang up"])
def test_a_file_that_is_refused_is_named_and_all_else_arrives(server, name, refusal):
    folder = folder_with(name, dim=[300, 2, 3], trials=12, trial_runs=0, budget=[5000])
    with Proxy(server.uri, lambda method, path, body: len(body) > 200_000 and refusal) as proxy:
        with pytest.raises(TrackingError, match=r"traces\.parquet was left out") as caught:
            send(folder, proxy.uri)
        assert str(caught.value).count("left out") == 1 and ("client_max_body_size" in str(caught.value)) == (
            refusal != "hang up"
        )
    tracked = Tracked(name, server.uri)
    tracked.assert_each_run_once(cells=3, trials=0)
    assert [
        run.data.tags.get("marginlab.lacks") for run in tracked.runs() if run.data.params["dim"] == "300"
    ] == ["traces.parquet"]
    with Proxy(server.uri, noting(requests := [])) as proxy:
        send(folder, proxy.uri)
    assert not any(b'"metrics"' in body for _, body in requests)
    assert all(tracked.download(run, "traces.parquet").stat().st_size for run in tracked.runs())


def test_it_waits_as_long_as_the_server_asks_and_finishes(server, name):
    count, asked, again = itertools.count(1), {}, []

    def now_and_then(*request):
        if request in asked:
            again.append(time.monotonic() - asked.pop(request))
        if next(count) % 15 == 0:
            asked[request] = time.monotonic()
            return 429, {"Retry-After": "1"}
        return None

    with Proxy(server.uri, now_and_then) as proxy:
        send(folder_with(name), proxy.uri)
    Tracked(name, server.uri).assert_each_run_once(cells=2, trials=2)
    assert again and min(again) >= 1


@pytest.mark.parametrize("fault", [(500, {}), (503, {}), (504, {}), "hang up"])
def test_passing_faults_lose_nothing_and_double_nothing(server, name, fault):
    count = itertools.count()

    def after_passing_it_on(method, path, body):
        if "/runs/" in path and "search" not in path and next(count) in (0, 4, 9):
            post(server.uri + path, body)
            return fault
        return None

    with Proxy(server.uri, after_passing_it_on) as proxy:
        send(folder_with(name), proxy.uri)
    Tracked(name, server.uri).assert_each_run_once(cells=2, trials=2)


def post(url, body):
    if body:
        urllib.request.urlopen(
            urllib.request.Request(url, body, {"Content-Type": "application/json"})
        ).close()


@pytest.mark.parametrize("status", [403, 500])
def test_one_bad_cell_does_not_block_the_rest(server, name, status):
    folder = folder_with(name, dim=[2, 3, 4], trial_runs=0)
    bad = load_sweep(folder).cells[0].id.encode()
    with (
        Proxy(
            server.uri, lambda method, path, body: "create" in path and bad in body and (status, {})
        ) as proxy,
        pytest.raises(TrackingError, match=str(status)),
    ):
        send(folder, proxy.uri)
    Tracked(name, server.uri).assert_each_run_once(cells=2, trials=0)


def test_a_server_that_only_lets_us_read_is_an_error_at_the_start(server, name):
    send(folder_with(name), server.uri)
    with Proxy(
        server.uri, lambda method, path, body: method != "GET" and "search" not in path and (403, {})
    ) as proxy:
        said = marginlab(
            "run", "--problem", "onemax", "--name", name, "--tracking-uri", proxy.uri, status=2
        ).stderr
    assert "403" in said and "the right to write" in said and stored_trials() == 0


def test_so_are_missing_credentials_and_a_missing_library(server, name, monkeypatch):
    folder = folder_with(name)
    with (
        Proxy(server.uri, lambda *_: (401, {})) as proxy,
        pytest.raises(TrackingError, match="MLFLOW_TRACKING_TOKEN"),
    ):
        send(folder, proxy.uri)
    monkeypatch.setitem(sys.modules, "boto3", None)
    api = clients.connect(folder, Address.choose(folder, server.uri))
    api._mlflow.create_experiment(name, "s3://bucket/runs")
    with pytest.raises(TrackingError, match=r"storing files in s3://bucket/runs: .*boto3.*install"):
        sync_queue.check_access(api, folder, [name])


def test_runs_are_listed_in_small_pages_and_a_twin_is_dropped(server, name, monkeypatch):
    monkeypatch.setattr(client, "_RUNS_A_PAGE", 2)
    monkeypatch.setattr(client, "_CELLS_A_PAGE", 1)
    folder, sizes = folder_with(name, trials=3, trial_runs="all"), []
    send(folder, server.uri)
    tracked = Tracked(name, server.uri)
    original = snapshot(tracked.runs())
    for kind in ("cell", "trial"):
        tags = {key: tracked.runs(kind)[0].data.tags[key] for key in (KEY, KIND, "marginlab.owner")}
        tracked.client.create_run(tracked.experiment, tags=tags)
    with Proxy(
        server.uri,
        lambda method, path, body: (
            sizes.append(json.loads(body)["max_results"]) if "search" in path else None
        ),
    ) as proxy:
        send(folder, proxy.uri)
    assert snapshot(tracked.runs()) == original and max(sizes) == 2


def test_a_server_that_says_nothing_is_not_waited_for_in_silence(name, monkeypatch, caplog):
    monkeypatch.setattr(waiting, "FIRST_NOTICE_SECONDS", 0.1)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(TrackingError, match="timed out"):
        send(folder_with(name), f"http://127.0.0.1:{mute.getsockname()[1]}")
    assert "waiting for" in caplog.text


def test_a_run_that_was_made_before_the_server_failed_is_not_made_again(server, name):
    made = set()

    def after_making_it(method, path, body):
        if path.endswith("runs/create") and (key := json.loads(body)["run_name"]) not in made:
            made.add(key)
            post(server.uri + path, body)
            return 503, {}
        return None

    with Proxy(server.uri, after_making_it) as proxy:
        send(folder_with(name), proxy.uri)
    tracked = Tracked(name, server.uri)
    assert len(tracked.client.search_runs([tracked.experiment], run_view_type=3)) == len(made) == 5
    tracked.assert_each_run_once(cells=2, trials=2)


def test_a_run_that_may_not_be_restored_is_named_once_and_the_rest_is_sent(server, name):
    send(folder_with(name, trial_runs=0), server.uri)
    tracked = Tracked(name, server.uri)
    for run in tracked.runs("cell"):
        tracked.client.delete_run(run.info.run_id)
    with (
        Proxy(server.uri, lambda method, path, body: "restore" in path and (403, {})) as proxy,
        pytest.raises(TrackingError, match="could not be restored") as caught,
    ):
        send(folder_with(name, dim=[2, 3, 4, 5], trial_runs=0), proxy.uri)
    assert str(caught.value).count("403 Forbidden") == 1
    assert sorted(run.data.params["dim"] for run in tracked.runs("cell")) == ["4", "5"]


def test_thinned_cells_gain_their_full_detail_and_nothing_is_sent_twice(server, name, monkeypatch):
    budget = dataclasses.replace(selection.THROUGH_THE_API, full_cells=2, featured_cells=1, points=300)
    monkeypatch.setattr(selection, "THROUGH_THE_API", budget)
    folder = folder_with(name, dim=[2, 3, 4], budget=[90], trial_runs="auto")
    send(folder, server.uri)
    tracked = Tracked(name, server.uri)

    def steps():
        return {
            run.data.params["dim"]: [step for step, _ in tracked.history(run, "f_median")]
            for run in tracked.runs("cell")
        }

    thinned = steps()
    assert [len(thinned[dim]) for dim in "34"] == [5, 5] and len(tracked.runs("trial")) == 2
    send(folder, server.uri, only={"dim": [4]})
    full = steps()
    assert len(set(full["4"])) == len(full["4"]) > 40 and full["3"] == thinned["3"]
    tracked.assert_each_run_once(cells=3, trials=4)
    with Proxy(server.uri, noting(requests := [])) as proxy:
        send(folder, proxy.uri)
    assert requests == []


def test_a_live_run_leaves_final_points_only_and_ctrl_c_in_the_wait_loses_nothing(server, name, slow_sweep):
    arguments = ["run", slow_sweep, "--name", name, "--dim", "2,3", "--trials", "40", "--workers", "1"]

    def slow_once_all_is_stored(method, path, body):
        time.sleep(1 if stored_trials() == 80 else 0)

    with (
        Proxy(server.uri, slow_once_all_is_stored) as proxy,
        Background(*arguments, "--tracking-uri", proxy.uri) as run,
    ):
        run.until(lambda: stored_trials() == 80)
        time.sleep(3)
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130
    folder = Folder(Path("marginlab-results"))
    send(folder, server.uri)
    tracked = Tracked(name, server.uri)
    tracked.assert_each_run_once(cells=2, trials=4)
    for run in tracked.runs("cell"):
        steps, values = zip(*tracked.history(run, "f_median"), strict=True)
        assert len(set(steps)) == len(steps) and list(values) == sorted(values, reverse=True)
        assert tracked.history(run, "trials") == [(0, 40)]
    with Proxy(server.uri, noting(requests := [])) as proxy:
        send(folder, proxy.uri)
    assert requests == []
