"""Reads the hosts and resources of a Slurm job step from its environment variables, as srun(1) documents them."""

import functools
import itertools
import os
import re
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from optimizer.errors import InputError
from orchestrator.spelling import argument

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # the ids from here on are of batch scripts, salloc's shell and the like
_MEGABYTE = 2**20
_SCONTROL_SECONDS = 5


@dataclass(frozen=True)
class Allocation:
    """The resources of one Ray node."""

    cpus: int
    memory: int | None  # in bytes; None if Slurm sets no limit
    gpus: int
    affinity: frozenset[int]  # the processors to which its tasks are bound; empty if Slurm does not say


@dataclass(frozen=True)
class Step:
    """A job step, as one of its tasks sees it."""

    key: str  # differs between steps, also after a requeue
    hosts: list[str]
    tasks: int
    rank: int
    host: str
    launch_address: str | None  # of the machine on which srun runs
    allocation: Allocation | None  # None for a task whose resources are offered by the first on its host

    @classmethod
    def from_environment(cls, environment: Mapping[str, str] = os.environ) -> Self:
        if not is_in_step(environment):
            place = "in a Slurm job, but outside a step" if "SLURM_JOB_ID" in environment else "outside Slurm"
            raise InputError(
                f"{argument('ray_address', 'slurm')} joins the tasks of a job step, and this command runs {place}. "
                "Start it with srun, as in: srun marginlab run SWEEP.toml --ray-address slurm"
            )
        try:
            return cls._read(environment)
        except KeyError as error:
            raise InputError(
                f"{argument('ray_address', 'slurm')}: this step lacks the variable {error.args[0]}"
            ) from None
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{argument('ray_address', 'slurm')}: cannot read Slurm's variables: {error}"
            ) from None

    @classmethod
    def _read(cls, environment: Mapping[str, str]) -> Self:
        hosts = expand_hosts(environment["SLURM_STEP_NODELIST"])
        position = int(environment["SLURM_NODEID"])
        tasks = int(environment.get("SLURM_STEP_NUM_TASKS") or environment["SLURM_NTASKS"])
        parts = ("JOB_ID", "STEP_ID", "RESTART_COUNT", "SRUN_COMM_PORT")
        return cls(
            key="-".join(str(int(environment.get(f"SLURM_{part}", 0))) for part in parts),
            hosts=hosts,
            tasks=tasks,
            rank=int(environment["SLURM_PROCID"]),
            host=hosts[position],
            launch_address=environment.get("SLURM_LAUNCH_NODE_IPADDR"),
            allocation=_allocation(environment, hosts[position], position),
        )


def is_in_step(environment: Mapping[str, str] = os.environ) -> bool:
    step = environment.get("SLURM_STEP_ID", "")
    return step.isdigit() and int(step) < _FIRST_SPECIAL_STEP


def expand_hosts(hostlist: str) -> list[str]:
    """Return the names in a host list such as `login,rack[1-2]-node[08-10,15]`."""
    pattern = r"(?:[^,\[\]]|\[[\d,-]+\])+"
    if not re.fullmatch(f"{pattern}(?:,{pattern})*", hostlist):
        raise ValueError(f"{hostlist!r} is not a list of hosts")
    hosts = []
    for entry in re.findall(pattern, hostlist):
        # Splitting on a group puts what the brackets hold at the odd positions.
        pieces = re.split(r"\[(.*?)\]", entry)
        choices = [_numbers(piece) if position % 2 else [piece] for position, piece in enumerate(pieces)]
        hosts += ["".join(choice) for choice in itertools.product(*choices)]
    return hosts


def expand_counts(counts: str) -> list[int]:
    """Return the numbers in a list such as `2(x3),1`."""
    entries = (entry.removesuffix(")").partition("(x") for entry in counts.split(","))
    return [int(count) for count, _, times in entries for _ in range(int(times or 1))]


def _numbers(ranges: str) -> list[str]:
    bounds = (entry.partition("-") for entry in ranges.split(","))
    return [
        str(number).zfill(len(first))
        for first, _, last in bounds
        for number in range(int(first), int(last or first) + 1)
    ]


def _allocation(environment: Mapping[str, str], host: str, position: int) -> Allocation | None:
    """Return the resources of this task's Ray node, or None if the first task on its host offers them.

    A host is one node, unless its tasks see different GPUs. Each task is then a node, with its share of the
    rest.
    """
    local_rank = int(environment["SLURM_LOCALID"])
    gpus = _visible_gpus(environment)
    has_own_gpus = 0 < gpus < int(environment.get("SLURM_GPUS_ON_NODE", 0))
    if local_rank and not has_own_gpus:
        return None
    nodes = expand_counts(environment["SLURM_STEP_TASKS_PER_NODE"])[position] if has_own_gpus else 1
    host_cpus = int(environment["SLURM_CPUS_ON_NODE"])
    cpus = max(host_cpus // nodes + (local_rank < host_cpus % nodes), 1)
    megabytes = (
        int(environment.get("SLURM_MEM_PER_NODE", 0)) // nodes
        or int(environment.get("SLURM_MEM_PER_CPU", 0)) * cpus
        or int(environment.get("SLURM_MEM_PER_GPU", 0)) * gpus
        or _megabytes_by_host(environment["SLURM_JOB_ID"]).get(host, 0) // nodes
    )
    affinity = frozenset() if has_own_gpus else _bound_processors(environment)
    return Allocation(cpus, megabytes * _MEGABYTE or None, gpus, affinity)


def _visible_gpus(environment: Mapping[str, str]) -> int:
    # Without GPUs from Slurm, CUDA's variable may be left over from the login shell.
    given = environment.get("SLURM_STEP_GPUS")
    if not given and not int(environment.get("SLURM_GPUS_ON_NODE", 0)):
        return 0
    if visible := environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES") or given:
        return len(visible.split(","))
    return int(environment["SLURM_GPUS_ON_NODE"])


@functools.cache
def _megabytes_by_host(job: str) -> dict[str, int]:
    """Ask Slurm for a job's memory, since an srun outside a batch script puts it in no variable."""
    command = ["scontrol", "--details", "show", "job", job]
    try:
        answer = subprocess.run(command, capture_output=True, timeout=_SCONTROL_SECONDS).stdout
    except (OSError, subprocess.TimeoutExpired):
        return {}
    lines = re.findall(r"^ +Nodes=(\S+) CPU_IDs=\S+ Mem=(\d+)", answer.decode(errors="replace"), re.MULTILINE)
    return {host: int(megabytes) for hosts, megabytes in lines for host in expand_hosts(hosts)}


def _bound_processors(environment: Mapping[str, str]) -> frozenset[int]:
    """Return the processors of all the step's tasks on this host. Each task starts bound to its own share of
    them.
    """
    kind = environment.get("SLURM_CPU_BIND_TYPE", "")
    entries = [
        entry.partition("*")[0] for entry in environment.get("SLURM_CPU_BIND_LIST", "").split(",") if entry
    ]
    if "map_cpu" in kind:
        return frozenset(int(entry, 16 if "x" in entry else 10) for entry in entries)
    masks = [int(entry, 16) for entry in entries] if "mask_cpu" in kind else []
    return frozenset(bit for mask in masks for bit in range(mask.bit_length()) if mask >> bit & 1)
