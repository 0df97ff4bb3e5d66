"""Benchmarks of whole sweeps, measured on the command itself, with Ray's start and MLflow included."""

import contextlib
import os
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from benchmarks.speed.command import grid, measured, scratch
from benchmarks.speed.scoring import Scores


def _seconds_for_a_plain_run(folder: Path, runs: int = 60) -> float:
    """Time the naive alternative: one MLflow run of 600 points for a trial, on SQLite with a write-ahead log."""
    os.environ.update(
        MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="", MLFLOW_LOGGING_LEVEL="ERROR"
    )
    import sqlite3

    import mlflow
    from mlflow.entities import Metric

    with contextlib.closing(sqlite3.connect(folder / "plain.db")) as database:
        database.execute("PRAGMA journal_mode = WAL")
    client = mlflow.MlflowClient(f"sqlite:///{folder}/plain.db")
    experiment = client.create_experiment("plain", folder.as_uri())
    began = time.perf_counter()
    for _ in range(runs):
        run = client.create_run(experiment).info.run_id
        client.log_batch(run, [Metric(f"series{i % 6}", 1 / (i + 1), 0, i // 6) for i in range(600)])
        client.set_terminated(run)
    return (time.perf_counter() - began) / runs


def throughput(scores: Scores) -> None:
    """Time 20,000 trials of sphere-int at N = 20 in 20 cells, with default traces and MLflow."""
    with scratch() as folder:
        ours = measured(folder / "out", *grid(20, 20_000)).seconds / 20_000
        plain = _seconds_for_a_plain_run(folder)
    scores.show("a trial", ours * 1e3, "ms")
    scores.show("one MLflow run of 600 points", plain * 1e3, "ms")
    scores.show("that run over a trial", plain / ours, "×", 25)


def utilisation(scores: Scores) -> None:
    """Measure the share of the cores' time that is spent in trials, from the first one's start to the exit."""
    cores = len(psutil.Process().cpu_affinity())
    with scratch() as folder:
        usage = measured(
            folder / "out", "run", "--problem", "ellipsoid-int", "--dim", "110", "--trials", str(300 * cores)
        )
        seconds = pq.read_table(folder / "out/trials", columns=["seconds"])["seconds"].to_numpy()
        first_stored = min(path.stat().st_mtime for path in folder.glob("out/traces/*/*.parquet"))
    scores.show("a trial", seconds.mean() * 1e3, "ms", least=100)
    scores.show(
        "inside trials", 100 * seconds.sum() / (cores * (usage.ended - first_stored + seconds[0])), "%", 85
    )


def many_trials(scores: Scores) -> None:
    """Compare sweeps of 10,000 and 100,000 trials of sphere-int at N = 20, in 20 cells."""
    with scratch() as folder:
        small, large = (measured(folder / str(trials), *grid(20, trials)) for trials in (10_000, 100_000))
        stored = sum(path.stat().st_size for path in folder.glob("100000/tr*/*/*.parquet"))
        resume = measured(folder / "100000", *grid(20, 100_000))
    scores.show("10,000 trials", small.seconds, "s")
    scores.show("100,000 trials", large.seconds, "s")
    scores.show("ten times the work takes", large.seconds / small.seconds, "×", most=10)
    scores.show("the driver's peak memory", large.driver_megabytes, "MB", most=1000)
    scores.show("the MLflow process's peak memory", large.sync_megabytes, "MB")
    scores.show(
        "the driver's time for a further trial", (large.driver_seconds - small.driver_seconds) / 0.09, "µs"
    )
    scores.show(
        "the MLflow process's time for a further trial",
        (large.sync_seconds - small.sync_seconds) / 0.09,
        "µs",
    )
    scores.show("stored for a trial", stored / 1e8, "kB")
    scores.show("resuming the finished sweep", resume.seconds, "s")
    scores.show(
        "Ray processes that the resume starts", len(resume.programs & {"raylet", "gcs_server"}), most=0
    )
