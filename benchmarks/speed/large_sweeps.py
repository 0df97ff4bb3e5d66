"""Benchmarks of sweeps with many small cells: the reference sweep, a million cells, and a thousand simulated
cores.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.speed.command import Usage, measured, measured_program, scratch
from benchmarks.speed.scoring import Scores
from benchmarks.speed.versions import CHECKOUT, NOW, both_versions

REFERENCE = CHECKOUT / "orchestrator/sweeps/reference.toml"
SIMULATION = CHECKOUT / "tests/apart/simulated_cluster.py"
MAX_MEGABYTES = 2000


def reference(scores: Scores) -> None:
    """Run the reference sweep, 4,096 cells of 8 trials with default traces and MLflow, beside the earlier
    release.
    """
    figures = []
    outcomes = []
    with both_versions() as versions, scratch(*versions) as folder:
        for version in versions:
            out = folder / version.name
            usage = measured(out, "run", str(REFERENCE), version=version)
            resume = measured(out, "run", str(REFERENCE), version=version)
            trials = pq.read_table(out / "trials").sort_by("trial_id")
            outcomes.append(trials.drop_columns(["seconds", "made_by", "version"]))
            overhead = (usage.worker_seconds - _seconds_inside(trials)) / len(trials)
            files, size = _disk_usage(out)
            processor = usage.driver_seconds + usage.sync_seconds
            figures.append((usage.seconds, processor, size / 1e6, files, resume.seconds, overhead * 1e3))
    wall, processor_times, megabytes, file_counts, resumes, overheads = zip(*figures, strict=True)
    scores.show("trials that differ", 0 if outcomes[0].equals(outcomes[1]) else len(outcomes[0]), most=0)
    scores.compare("from start to exit", wall, "s", 5)
    scores.compare("the driver and the MLflow process", processor_times, "s", 12)
    scores.compare("on disk", megabytes, "MB", 6)
    scores.compare("files", file_counts, "", 50)
    scores.compare("a resume with nothing to do", resumes, "s", 5)
    scores.compare("a worker, around each trial", overheads, "ms", 4)


def million_cells(scores: Scores) -> None:
    """Run 100,000 and a million cells of the reference design, each with one trial of 100 evaluations."""
    costs = []
    with scratch() as folder:
        for cells in (100_000, 1_000_000):
            out = folder / str(cells)
            file = folder / f"{cells}.toml"
            file.write_text(REFERENCE.read_text().replace("samples = 2048", f"samples = {cells // 2}"))
            command = ("run", str(file), "--trials", "1", "--budget", "100")
            usage = measured(out, *command)
            costs.append(usage.seconds / cells)
            scores.show(f"a cell among {cells:,}", costs[-1] * 1e6, "µs")
        scores.show("the second over the first", costs[1] / costs[0], "×", most=1.2)
        files, size = _disk_usage(out)
        scores.show("files", files, most=4999)
        scores.show("on disk", size / 1e6, "MB")
        _show_usage(scores, "run", usage)
        _show_usage(scores, "run again", measured(out, *command))
        for words in ("status", "results --format parquet", "sensitivity", "report"):
            _show_usage(scores, words, measured(out, *words.split()))
        for table in ("cells", "trials"):
            program = f"import orchestrator; assert len(orchestrator.load({str(out)!r}).{table}) == {cells}"
            _show_usage(scores, f"load().{table}", measured_program(["-c", program]))


def cluster(scores: Scores) -> None:
    """Run cells of 10 trials on simulated cores, with the real scheduler, store and MLflow process."""
    headline = _simulate("simulated", 1000, 1_000_000, 0.02, "none")
    scores.show(
        "1,000 cores, a million cells, 20 ms: busy from plan to exit", 100 * headline["busy"], "%", 80
    )
    scores.show("  planning, before that", headline["seconds_planning"], "s")
    scores.show("  until the first batch is stored", headline["seconds_before"], "s")
    scores.show("  after the last", headline["seconds_after"], "s")
    _show_steady_state(scores, "1,000 cores, 20 ms, no traces", headline)
    traced = _simulate("simulated", 500, 60_000, 0.05, "thinned")
    _show_steady_state(scores, "500 cores, 50 ms, default traces", traced)


def simulation_check(scores: Scores) -> None:
    """Compare 32 simulated cores with a real Ray whose trials sleep, on trials of 100 ms."""
    busy = []
    for kind in ("simulated", "real"):
        figures = _simulate(kind, 32, 4000, 0.1, "none")
        _show_steady_state(scores, kind, figures)
        scores.show(f"{kind}: the driver's time for a batch", figures["driver_seconds_a_batch"] * 1e3, "ms")
        busy.append(figures["steady_busy"])
    scores.show("the simulation's error in the busy share", 100 * abs(busy[0] / busy[1] - 1), "%", most=10)


def _simulate(kind: str, cores: int, cells: int, seconds: float, trace: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(SIMULATION), *map(str, (kind, cores, cells, seconds, trace, folder))]
        return json.loads(subprocess.check_output(command, env=NOW.environment))


def _show_steady_state(scores: Scores, what: str, figures: dict[str, float]) -> None:
    scores.show(f"{what}: busy in the steady state", 100 * figures["steady_busy"], "%")
    scores.show(f"{what}: the driver's load", 100 * figures["driver_load"], "%")
    scores.show(f"{what}: stored in a second", figures["bytes_a_second"] / 1e6, "MB")


def _show_usage(scores: Scores, what: str, usage: Usage) -> None:
    scores.show(what, usage.seconds, "s")
    scores.show(f"{what}: the largest process", usage.most_megabytes, "MB", most=MAX_MEGABYTES)


def _seconds_inside(trials: pa.Table) -> float:
    return float(trials["seconds"].to_numpy().sum())


def _disk_usage(folder: Path) -> tuple[int, int]:
    """Return the number of files in a folder, and their bytes with hard links counted once."""
    files = [path.stat() for path in folder.rglob("*") if path.is_file()]
    return len(files), sum({file.st_ino: file.st_size for file in files}.values())
