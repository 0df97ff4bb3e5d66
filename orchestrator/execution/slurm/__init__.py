"""Makes one Ray cluster of the tasks of a Slurm job step, each of which runs the same command.

The first task is the driver, and its `Coordinator` leaves a `Contact` in the results folder. Every other task
is a *member*: it connects to the coordinator, starts a Ray node if it is the first task on its host, and
waits for the end.
"""

from pathlib import Path

ADDRESS = "slurm"  # as the value of --ray-address


def served_as_member(ray_address: str | None, out: Path, dry_run: bool = False) -> bool:
    """If this process is a member of a step that is to be a cluster, do its part and return True."""
    from orchestrator.execution.ray_setup import chosen_address
    from orchestrator.execution.slurm.member import serve
    from orchestrator.execution.slurm.step import Step, is_in_step

    if chosen_address(ray_address) != ADDRESS or not is_in_step():
        return False
    step = Step.from_environment()
    if step.rank and not dry_run:
        serve(step, out)
    return bool(step.rank)
