"""The part of every Slurm task but the first (a *member*): it finds the driver, and runs a Ray node if it
leads its host.

A member only ever warns, and ends with status 0, because srun exits with the highest status of its tasks and
that must be the sweep's. It stays until the driver ends, since Slurm may end a step once one task has left.
"""

import contextlib
import logging
import select
import socket
import time
from pathlib import Path

from orchestrator.execution.slurm.node import running_node
from orchestrator.execution.slurm.rendezvous import Channel, Contact, Mailbox
from orchestrator.execution.slurm.step import Allocation, Step
from orchestrator.spelling import argument

log = logging.getLogger(__name__)

CONTACT_SECONDS = 60.0  # to wait for the driver's file
_CONNECT_SECONDS = 4.0  # for each of the driver's addresses
_WELCOME_SECONDS = 30.0  # planning a large sweep keeps the driver busy
_SIGNAL_SECONDS = 1.0  # by which Slurm's signal may reach Ray's processes before it reaches this one
_POLL_SECONDS = 0.25


def serve(step: Step, out: Path) -> None:
    """Join the driver's cluster, and return when the driver is done or this task is told to stop."""
    with contextlib.suppress(KeyboardInterrupt):
        try:
            channel, token = _join(step, Mailbox(out, step))
        except ConnectionError as error:
            if step.allocation:  # one warning for each host is enough
                log.warning("%s", error)
            return
        with contextlib.closing(channel):
            order = channel.receive()
            if step.allocation and order:
                _run_node(channel, step.allocation, token, order["gcs_address"])
            channel.receive()


def _join(step: Step, mailbox: Mailbox) -> tuple[Channel, str]:
    contact = _wait_for_contact(step, mailbox)
    faults = []
    for address in contact.addresses:
        try:
            connection = socket.create_connection((address, contact.port), _CONNECT_SECONDS)
        except OSError as error:
            faults.append(f"{address}:{contact.port}: {error.strerror or error}")
            continue
        channel = Channel(connection, contact.token)
        channel.send(rank=step.rank, host=step.host, has_node=bool(step.allocation))
        if channel.receive(_WELCOME_SECONDS).get("welcome") == step.rank:
            return channel, contact.token
        channel.close()
        faults.append(f"{address}:{contact.port}: no answer from the driver")
    mailbox.report_unreachable(step.host)
    raise ConnectionError(f"node {step.host} cannot reach the driver on {contact.host} ({'; '.join(faults)})")


def _wait_for_contact(step: Step, mailbox: Mailbox) -> Contact:
    deadline = time.monotonic() + CONTACT_SECONDS
    while not (contact := mailbox.contact()):
        if time.monotonic() > deadline:
            raise ConnectionError(
                f"node {step.host} finds no contact file of the driver in {mailbox.results}. "
                f"Either the driver has ended, or {argument('out')} is not on a disk that all the nodes share"
            )
        time.sleep(_POLL_SECONDS)
    return contact


def _run_node(channel: Channel, allocation: Allocation, token: str, gcs_address: str) -> None:
    """Run a node until the driver hangs up, and tell the driver how that goes."""
    try:
        with running_node(allocation, channel.own_address, token, gcs_address) as node:
            channel.send(ready=True)
            while not select.select([channel.socket], [], [], _POLL_SECONDS)[0]:
                if not node.is_alive():
                    time.sleep(_SIGNAL_SECONDS)
                    channel.send(fault="its Ray has ended")
                    return
    except KeyboardInterrupt:
        channel.send(fault="its task was told to stop", was_signalled=True)
        raise
    except Exception as error:
        channel.send(fault=f"its Ray did not start: {str(error).strip()[:500]}")
