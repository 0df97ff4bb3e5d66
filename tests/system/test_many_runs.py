from driving import Tracked
from support import planned, stored

from orchestrator.tracking.address import Address
from orchestrator.tracking.clients import connect
from orchestrator.tracking.commands import sync
from orchestrator.tracking.runs import KEY, KIND


def test_runs_past_the_first_page_are_seen_and_a_twin_is_dropped(here):
    sweep = planned(problem=["onemax"], trials=2, trial_runs=0)
    folder = stored(here / "marginlab-results", sweep)
    address = Address.choose(folder, None)
    client = connect(folder, address)
    experiment = client.experiment(sweep.name).id
    for number in range(1001):
        client.create_run(experiment, "filler", {KEY: f"filler{number}", KIND: "summary"})
    for _ in range(2):
        sync(folder, sweep.name, address, lambda _: None)
    (original,) = Tracked(sweep.name).runs("cell")

    client.create_run(experiment, "twin", {KEY: sweep.cells[0].id, KIND: "cell"})
    sync(folder, sweep.name, address, lambda _: None)
    assert [run.info.run_id for run in Tracked(sweep.name).runs("cell")] == [original.info.run_id]
