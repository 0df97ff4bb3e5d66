"""The first task's part in a cluster of Slurm tasks: it accepts the other tasks (members), and runs Ray's head."""

import contextlib
import logging
import resource
import secrets
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from optimizer.errors import InputError
from orchestrator.execution.slurm.node import running_node
from orchestrator.execution.slurm.rendezvous import LOOPBACK, Channel, Contact, Mailbox, own_addresses
from orchestrator.execution.slurm.step import Step
from orchestrator.plan.labels import listed

log = logging.getLogger(__name__)

# The sweep waits so long for the members, and then for their nodes. Later ones still join.
JOIN_SECONDS = 20.0
START_SECONDS = 60.0

_HELLO_SECONDS = 10.0
_KILL_WAIT_SECONDS = 30.0  # Slurm's usual time between SIGTERM and SIGKILL
_POLL_SECONDS = 0.1


@dataclass
class _Member:
    host: str
    channel: Channel
    has_node: bool
    is_starting: bool = True


@contextlib.contextmanager
def coordinating(out: Path) -> Iterator["Coordinator"]:
    """Accept the step's other tasks as members, which end when this block does."""
    step = Step.from_environment()
    addresses = own_addresses(step)
    _allow_open_files()
    interface = LOOPBACK if addresses == [LOOPBACK] else ""
    with socket.create_server((interface, 0), backlog=socket.SOMAXCONN) as listener:
        contact = Contact(step.host, addresses, listener.getsockname()[1], secrets.token_hex(32))
        mailbox = Mailbox(out, step)
        coordinator = Coordinator(step, contact, mailbox, listener)
        with mailbox.publishing(contact), contextlib.closing(coordinator):
            try:
                yield coordinator
            except Exception:
                coordinator.wait_for_members()
                raise
            # A command that ends at once must not leave its members looking for it.
            coordinator.wait_for_members()


class Coordinator:
    """Listens for members, tells them where the head is, and warns of nodes that are missing or lost."""

    def __init__(self, step: Step, contact: Contact, mailbox: Mailbox, listener: socket.socket) -> None:
        self._step = step
        self._contact = contact
        self._mailbox = mailbox
        self._listener = listener
        self._join_deadline = time.monotonic() + JOIN_SECONDS
        self._members: dict[int, _Member] = {}  # by rank
        self._gcs_address: str | None = None
        self._has_head = threading.Event()
        self._is_over = threading.Event()
        threading.Thread(target=self._accept, daemon=True).start()

    @contextlib.contextmanager
    def cluster(self) -> Iterator[str]:
        """Start Ray on all the hosts, and yield its address."""
        assert self._step.allocation, "the first task leads its host"
        self.wait_for_members()
        self._report_absent_hosts()
        with running_node(self._step.allocation, self._head_address(), self._contact.token) as head:
            self._gcs_address = head.gcs_address
            self._has_head.set()
            try:
                _wait_until(lambda: not self._starting_hosts(), time.monotonic() + START_SECONDS)
                if slow := self._starting_hosts():
                    log.warning(
                        "Ray has not yet started on %s; the sweep begins on the other nodes", _nodes(slow)
                    )
                yield head.gcs_address
            finally:
                self._is_over.set()

    def wait_for_members(self) -> None:
        def is_settled() -> bool:
            unreachable = self._mailbox.unreachable()
            return self._has_all() or bool(unreachable and self._absent_hosts() <= unreachable)

        _wait_until(is_settled, self._join_deadline)
        if self._has_all():
            self._mailbox.withdraw()  # now, so that not even a kill leaves the token behind

    def close(self) -> None:
        self._is_over.set()
        self._has_head.set()
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # which wakes the thread that accepts
        for member in self._joined():
            member.channel.close()

    def _has_all(self) -> bool:
        return len(self._members) == self._step.tasks - 1

    def _joined(self) -> list[_Member]:
        return list(self._members.values())  # a copy, since other threads add to it

    def _absent_hosts(self) -> set[str]:
        return set(self._step.hosts) - {
            self._step.host,
            *(one.host for one in self._joined() if one.has_node),
        }

    def _starting_hosts(self) -> set[str]:
        return {member.host for member in self._joined() if member.has_node and member.is_starting}

    def _report_absent_hosts(self) -> None:
        others = set(self._step.hosts) - {self._step.host}
        absent = self._absent_hosts()
        if absent == others and (unreachable := self._mailbox.unreachable()):
            raise InputError(
                f"{_nodes(unreachable)} cannot reach the driver on {self._step.host} "
                f"({', '.join(self._contact.addresses)}). Ray needs TCP on any port between a job's nodes, "
                "so check the firewall, or use one node"
            )
        if absent:
            log.warning("%s did not join; the sweep goes on with the other nodes", _nodes(absent))

    def _head_address(self) -> str:
        """Return the one of this host's addresses at which most other hosts have reached it."""
        used = Counter(one.channel.own_address for one in self._joined() if one.host != self._step.host)
        return max(self._contact.addresses, key=used.__getitem__)

    def _accept(self) -> None:
        while True:
            try:
                connection, _ = self._listener.accept()
            except ConnectionAbortedError:
                continue
            except OSError:  # it was closed
                return
            channel = Channel(connection, self._contact.token)
            threading.Thread(target=self._serve_member, args=[channel], daemon=True).start()

    def _serve_member(self, channel: Channel) -> None:
        hello = channel.receive(_HELLO_SECONDS)
        if "rank" not in hello or hello["rank"] in self._members:
            channel.close()
            return
        channel.send(welcome=hello["rank"])
        member = self._members[hello["rank"]] = _Member(hello["host"], channel, hello["has_node"])
        if member.has_node and self._has_head.wait() and not self._is_over.is_set():
            self._follow_node(member)

    def _follow_node(self, member: _Member) -> None:
        member.channel.send(gcs_address=self._gcs_address)
        report = member.channel.receive()
        if report.get("ready"):
            member.is_starting = False
            report = member.channel.receive()
        member.is_starting = False
        # A member's signal to stop is usually the whole job's, and then no node is to blame.
        if not self._is_over.wait(_KILL_WAIT_SECONDS if report.get("was_signalled") else 0):
            fault = report.get("fault", "its task has ended or does not answer")
            log.warning("node %s is lost (%s); the sweep goes on without it", member.host, fault)


def _wait_until(condition: Callable[[], bool], deadline: float) -> None:
    while not condition() and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)


def _nodes(hosts: set[str]) -> str:
    return f"node{'s' if len(hosts) > 1 else ''} {listed(sorted(hosts), most=50)}"


def _allow_open_files() -> None:
    """Raise the limit on open files, since each member has a socket and a step may have over 1,024 tasks."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
