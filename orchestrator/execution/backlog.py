"""The trials that wait, and how many of them make the next batch."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from orchestrator.execution.messages import Batch
from orchestrator.plan.sweep import Cell

BATCH_SECONDS = 0.5  # a task costs milliseconds; a lost batch, or an idle core at the end, costs this
MOST_BATCHES_A_SECOND = 100  # on a large cluster batches grow, so that the driver keeps up
MOST_TRIALS = 2_000


class Backlog:
    def __init__(self, work: Iterable[Batch]) -> None:
        self._waiting = deque(work)
        self._cost: dict[object, float] = {}  # seconds a trial, by cell and by kind of cell

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def take(self, cores: int) -> Batch:
        work = self._waiting.popleft()
        seconds = max(BATCH_SECONDS, cores / MOST_BATCHES_A_SECOND)
        # Until a cell has been measured, its nearest relative stands in. With none, one trial goes alone.
        cost = next((self._cost[key] for key in _kinds(work.cell) if key in self._cost), seconds)
        size = min(max(int(seconds / cost), 1), MOST_TRIALS)
        self.give_back(replace(work, trials=work.trials[size:]))
        return replace(work, trials=work.trials[:size], seconds=2 * seconds)

    def give_back(self, work: Batch) -> None:
        if work.trials:
            self._waiting.appendleft(work)

    def give_back_singly(self, work: Batch) -> None:
        """One of these brought its worker down. Alone, it can harm no other."""
        for trial in reversed(work.trials):
            self.give_back(replace(work, trials=range(trial, trial + 1)))

    def measured(self, cell: Cell, seconds_a_trial: float) -> None:
        for key in _kinds(cell):
            self._cost[key] = max(seconds_a_trial, 1e-6)


def _kinds(cell: Cell) -> tuple[object, ...]:
    return cell.id, (cell.problem, cell.optimizer, cell.dim), (cell.problem, cell.optimizer)
