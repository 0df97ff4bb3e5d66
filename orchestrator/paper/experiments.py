"""Plans the paper's experiments, which are ordinary sweep files, and picks samples from their results."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.analysis.results import CellResults
from orchestrator.analysis.samples import Sample
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.plan.sweep import Sweep

FILES = Path(__file__).parent.parent / "sweeps" / "paper"
EXPERIMENTS = ("figure1", "figure2", "figure3", "figure4", "figure5", "edge-margin")
QUICK: dict[str, Any] = {"trials": 10, "dim": [10, 20], "budget": ["2000*N"], "trial_runs": 0}


def paper_sweeps(quick: bool) -> dict[str, Sweep]:
    sweeps = {}
    for name in EXPERIMENTS:
        flags = QUICK | {"name": f"quick-{name}"} if quick else {}
        if quick and name == "figure1":
            flags["dim"] = [20]
        sweeps[name] = plan(Request(FILES / f"{name}.toml", flags))
    return sweeps


@dataclass(frozen=True)
class Evidence:
    """The results of all the experiments."""

    cells: dict[str, list[CellResults]]  # by experiment

    def samples(
        self, experiment: str, optimizer: str, label: str | None = None, **options: Any
    ) -> list[Sample]:
        """Return one optimizer's samples with these options, on each problem and dimension of an experiment."""
        return [
            Sample(label or optimizer, [results])
            for results in filter(len, self.cells[experiment])
            if results.cell.optimizer == optimizer and options.items() <= results.cell.options.items()
        ]

    def discrete(self, optimizer: str, label: str | None = None, **options: Any) -> list[Sample]:
        """Return one optimizer's samples from every experiment on the integer and binary problems."""
        names = ("figure3", "figure4", "figure5")
        found = (sample for name in names for sample in self.samples(name, optimizer, label, **options))
        return list({sample.cells[0].cell.id: sample for sample in found}.values())
