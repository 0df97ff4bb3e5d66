import json
import shutil
from dataclasses import replace
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import planned, run_here, stored

import orchestrator
from optimizer.errors import InputError
from orchestrator.execution.replay import replay
from orchestrator.execution.runner import missing_work
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.writer import locked

DATA = Path(__file__).parent.parent / "data"


def sweep_of(trials, **flags):
    return planned(problem=["sphere-int"], dim=[4], trials=trials, **flags)


def missing(folder, sweep):
    return [(batch.trials, set(batch.datasets)) for batch in missing_work(folder, sweep)]


def test_only_what_is_lacking_is_run_and_nothing_is_doubled(tmp_path):
    folder = stored(tmp_path, sweep_of(4, trace="none"))
    assert missing(folder, sweep_of(3, trace="none")) == []
    assert missing(folder, sweep_of(6)) == [
        (range(4), {Dataset.TRACES}),
        (range(4, 6), {Dataset.TRIALS, Dataset.IMPROVEMENTS, Dataset.TRACES}),
    ]
    stored(tmp_path, sweep_of(6))
    assert sorted(pd.read_parquet(tmp_path / "trials").trial) == list(range(6))
    assert folder.trials(sweep_of(5).cells[0])["trial"].to_pylist() == list(range(5))


def test_pandas_and_duckdb_read_it_alone(tmp_path):
    stored(tmp_path, planned(problem=["sphere-int", "onemax"], dim=[4, 6], trials=3), part_size=2)
    assert pd.read_parquet(tmp_path / "trials").groupby(["problem", "dim"]).size().tolist() == [3] * 4
    query = """
        SELECT count(*) FROM read_parquet($traces) JOIN read_parquet($trials) t USING (cell_id, trial, evaluations)
        WHERE f_best = t.best_f AND len(std) = t.dim"""
    places = {name: f"{tmp_path}/{name}/*/*.parquet" for name in ("traces", "trials")}
    assert duckdb.execute(query, places).fetchone() == (12,)


def test_merging_parts_changes_nothing_even_if_it_is_cut_short(tmp_path):
    sweep = sweep_of(12)
    (cell,), folder = sweep.cells, stored(tmp_path, sweep, part_size=1)
    before = folder.trials(cell)
    leftover = folder.parts(Dataset.TRIALS, cell)[3].path
    content = leftover.read_bytes()
    reader = folder.tables(Dataset.TRIALS, cell)
    first = next(reader)
    with locked(folder) as writer:
        writer.merge_trials(cell)
        assert sum(map(len, [first, *reader])) == 12
        leftover.write_bytes(content)
        assert folder.trials(cell) == before
        writer.repair(cell)
    assert [part.trials for part in folder.every_part(Dataset.TRIALS, cell)] == [range(12)]


def flip_bytes(content):
    return content[:60] + bytes(255 - byte for byte in content[60:400]) + content[400:]


@pytest.mark.parametrize("dataset", [Dataset.TRIALS, Dataset.IMPROVEMENTS, Dataset.TRACES])
@pytest.mark.parametrize("damage", [lambda content: content[:-40], lambda content: b"", flip_bytes])
def test_a_damaged_part_is_reported_skipped_and_made_again(tmp_path, caplog, dataset, damage):
    sweep = sweep_of(6)
    (cell,), folder = sweep.cells, stored(tmp_path, sweep, part_size=2)
    path = folder.parts(dataset, cell)[1].path
    path.write_bytes(damage(path.read_bytes()))

    def readable():
        return {trial for table in folder.tables(dataset, cell) for trial in table["trial"].to_pylist()}

    assert readable() == {0, 1, 4, 5}
    assert f"{path} is damaged" in caplog.text
    stored(tmp_path, sweep)
    assert readable() == set(range(6))


def test_a_newer_format_is_named_and_left_alone(tmp_path, caplog):
    stored(tmp_path, sweep_of(2, name="old"))
    sweep = sweep_of(4, name="new")
    folder = stored(tmp_path, sweep)
    part = folder.parts(Dataset.TRIALS, sweep.cells[0])[1].path
    pq.write_table(pq.read_table(part).replace_schema_metadata({"marginlab.format": "3"}), part)
    assert len(orchestrator.load(tmp_path).trials) == 2
    assert "has format 3" in caplog.text
    with pytest.raises(InputError, match="upgrade"):
        stored(tmp_path, sweep)
    assert part.exists()

    (tmp_path / "sweeps" / "new.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(InputError, match="has format 3"):
        folder.sweep("new")
    assert folder.sweep().name == "old"


@pytest.mark.parametrize("name", ["../x", "<b>", "w[0]", "=1+1", "A/B", "ü" * 200])
def test_a_name_never_becomes_a_path(tmp_path, name):
    folder = stored(tmp_path / "out", sweep_of(1, name=name))
    assert folder.sweep(name).name == name
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len(list((tmp_path / "out" / "sweeps").iterdir())) == 1


@pytest.mark.parametrize("fixture", sorted(DATA.glob("format-*")), ids=lambda path: path.name)
def test_a_sweep_stored_in_any_format_opens_whole_replays_and_resumes(tmp_path, fixture):
    """Every later version must pass this with data/format-* as they are."""
    out = shutil.copytree(fixture / "results", tmp_path / "out")
    results = orchestrator.load(out, "fixture")
    expected = json.loads((fixture / "per-trial.json").read_text())
    assert results.trials.trial_id.tolist() == [row["trial_id"] for row in expected]
    assert results.trials.best_x.tolist() == [row["best_x"] for row in expected]
    assert results.trials.error.notna().tolist() == [row["error"] is not None for row in expected]
    assert len(results.trace(expected[0]["trial_id"])) == expected[0]["evaluations"]
    finished = [row for row in expected if row["error"] is None]
    assert [replay(Folder(out), row["trial_id"]).differences for row in finished] == [[]] * len(finished)

    sweep = run_here(out, plan(Request(fixture / "sweep.toml", {"trials": 3})))
    assert sum(
        len(batch.trials)
        for batch in missing_work(
            Folder(out), replace(sweep, cells=tuple(replace(c, trials=2) for c in sweep.cells))
        )
    ) == len(expected) - len(finished)
    resumed = orchestrator.load(out).trials.set_index("trial_id")
    assert [resumed.seconds[row["trial_id"]] for row in finished] == [row["seconds"] for row in finished]
    assert (
        len(pd.read_parquet(out / "trials"))
        == duckdb.connect().sql(f"SELECT count(best_f) FROM '{out}/trials/*/*.parquet'").fetchall()[0][0]
        > len(finished)
    )
