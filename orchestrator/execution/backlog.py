"""The trials that wait, and how many of them make the next batch."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from orchestrator.execution.messages import Batch
from orchestrator.plan.sweep import Cell

BATCH_SECONDS = 0.5  # a task costs milliseconds; a lost batch, or an idle core at the end, costs this
MOST_BATCHES_A_SECOND = 100  # on a large cluster batches grow, so that the driver keeps up
MOST_TRIALS = 2_000
ATTEMPTS = 3  # a node may die under an innocent trial


class Backlog:
    def __init__(self, work: Iterable[Batch]) -> None:
        self._waiting = deque(work)
        self._cost: dict[object, float] = {}  # seconds a trial, by cell and by kind of cell
        self._cpus: dict[object, int] = {}  # that a trial reserves, where memory was short

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def take(self, cores: int, most_cpus: int) -> Batch:
        work = self._waiting.popleft()
        seconds = max(BATCH_SECONDS, cores / MOST_BATCHES_A_SECOND)
        # Until a cell has been measured, its nearest relative stands in. With none, one trial goes alone.
        cost = next((self._cost[key] for key in _kinds(work.cell) if key in self._cost), seconds)
        size = min(max(int(seconds / cost), 1), MOST_TRIALS)
        self.give_back(replace(work, trials=work.trials[size:]))
        # The system's own killer leaves no word that memory was short, so the last attempt has a node to itself.
        cpus = (
            most_cpus
            if work.crashes + 1 == ATTEMPTS
            else min(self._cpus.get(_kinds(work.cell)[1], 1), most_cpus)
        )
        needs = work.needs._replace(cpus=max(work.needs.cpus, cpus))
        return replace(work, trials=work.trials[:size], seconds=2 * seconds, needs=needs)

    def make_room(self, killed: Batch) -> bool:
        """Trials like it now reserve twice its cores, so half as many share a node. Says whether that is news."""
        kind, cpus = _kinds(killed.cell)[1], 2 * killed.needs.cpus
        is_news = cpus > self._cpus.get(kind, 1)
        self._cpus[kind] = max(cpus, self._cpus.get(kind, 1))
        return is_news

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
