"""Runs the Ray node that offers the cores, memory and GPUs that Slurm has allocated on one host."""

import contextlib
import os
from collections.abc import Iterator

from orchestrator.execution import ray_internals, ray_setup
from orchestrator.execution.slurm.step import Allocation
from orchestrator.usercode.workspace import SCRATCH_VARIABLE


@contextlib.contextmanager
def running_node(
    allocation: Allocation, address: str, token: str, gcs_address: str | None = None
) -> Iterator[ray_internals.Node]:
    """Run a node at this host's `address` for the block: a head, or one that joins `gcs_address`."""
    ray_internals.check_can_start()
    os.environ.pop("RAY_ADDRESS", None)
    os.environ.update(ray_setup.own_ray_environment(token=token))
    options = ray_setup.node_options(_claim_processors(allocation), allocation.gpus)
    with ray_setup.scratch_folder() as scratch:
        with contextlib.chdir(scratch):
            node = ray_internals.Node(
                gcs_address,
                node_ip_address=address,
                memory=allocation.memory,
                temp_dir=str(scratch),
                env_vars={SCRATCH_VARIABLE: str(scratch)},
                **options,
            )
        with contextlib.closing(node):
            yield node


def _claim_processors(allocation: Allocation) -> int:
    """Let this process and its children run on all the allocation's processors, and return how many there are."""
    with contextlib.suppress(OSError):  # a control group may allow none of them
        os.sched_setaffinity(0, allocation.affinity | os.sched_getaffinity(0))
    usable = len(os.sched_getaffinity(0))
    is_bound = usable < (os.cpu_count() or 1)
    return min(allocation.cpus, usable) if is_bound else allocation.cpus
