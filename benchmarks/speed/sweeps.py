"""Benchmarks of whole sweeps, which time the `marginlab` command with Ray's start and MLflow included."""

import contextlib
import os
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from benchmarks.speed.command import grid, measured, scratch
from benchmarks.speed.scoring import Scores


def _seconds_per_naive_run(folder: Path, runs: int = 60) -> float:
    """Time the naive way to track a trial: an MLflow run with 6 metrics of 100 steps, on SQLite with a
    write-ahead log.
    """
    # MLflow reads these when it is imported. The marginlab command sets the same for itself.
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
        ours = measured(folder / "out", *grid(cells=20, trials=20_000)).seconds / 20_000
        naive = _seconds_per_naive_run(folder)
    scores.show("wall time per trial", ours * 1e3, "ms")
    scores.show("one MLflow run of 600 points", naive * 1e3, "ms")
    scores.show("that run's time over the wall time per trial", naive / ours, "×", least=25)


def utilisation(scores: Scores) -> None:
    """Measure the share of the cores' time that is spent in trials, from the first one's start to the exit."""
    cores = len(psutil.Process().cpu_affinity())
    with scratch() as folder:
        usage = measured(
            folder / "out", "run", "--problem", "ellipsoid-int", "--dim", "110", "--trials", str(300 * cores)
        )
        seconds = pq.read_table(folder / "out/trials", columns=["seconds"])["seconds"].to_numpy()
        first_stored = min(path.stat().st_mtime for path in folder.glob("out/traces/*/*.parquet"))
    # N = 110 was chosen for trials of over 100 ms, which this bound checks.
    scores.show("a trial's mean duration", seconds.mean() * 1e3, "ms", least=100)
    # The first batch is a single trial, so it began about one trial's time before it was stored.
    wall_seconds = usage.ended - first_stored + seconds[0]
    scores.show("the cores' utilisation", 100 * seconds.sum() / (cores * wall_seconds), "%", least=85)


def many_trials(scores: Scores) -> None:
    """Compare sweeps of 10,000 and 100,000 trials of sphere-int at N = 20, in 20 cells."""
    few = 10_000
    many = 100_000
    with scratch() as folder:
        small = measured(folder / "small", *grid(cells=20, trials=few))
        large = measured(folder / "large", *grid(cells=20, trials=many))
        parts = [*folder.glob("large/trials/*/*.parquet"), *folder.glob("large/traces/*/*.parquet")]
        stored_bytes = sum(path.stat().st_size for path in parts)
        resume = measured(folder / "large", *grid(cells=20, trials=many))
    scores.show("10,000 trials", small.seconds, "s")
    scores.show("100,000 trials", large.seconds, "s")
    scores.show("the ratio of those times", large.seconds / small.seconds, "×", most=10)
    scores.show("the driver's peak memory", large.driver_megabytes, "MB", most=1000)
    scores.show("the MLflow process's peak memory", large.sync_megabytes, "MB")
    driver_seconds = (large.driver_seconds - small.driver_seconds) / (many - few)
    sync_seconds = (large.sync_seconds - small.sync_seconds) / (many - few)
    scores.show("the driver's marginal time per trial", driver_seconds * 1e6, "µs")
    scores.show("the MLflow process's marginal time per trial", sync_seconds * 1e6, "µs")
    scores.show("outcomes and traces per trial", stored_bytes / many / 1e3, "kB")
    scores.show("resuming the finished sweep", resume.seconds, "s")
    scores.show(
        "Ray processes that the resume starts", len(resume.programs & {"raylet", "gcs_server"}), most=0
    )
