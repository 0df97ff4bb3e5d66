"""How the tasks of a Slurm step find the driver, through a file in the results folder, and talk to it over TCP.

The token is in a file that only its owner can read, and is never sent by us. It signs each message, so a
stranger who connects, or who answers at one of the driver's addresses, is ignored.
"""

import contextlib
import hmac
import ipaddress
import json
import os
import shutil
import socket
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import psutil

from optimizer.errors import InputError
from orchestrator.execution.slurm.step import Step
from orchestrator.spelling import argument

LOOPBACK = "127.0.0.1"

_LONGEST_MESSAGE = 2**16
# A silent peer is given up after 10 + 4 · 5 seconds. Its kernel answers, however busy the process is.
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPCNT": 4, "TCP_KEEPINTVL": 5}


@dataclass(frozen=True)
class Contact:
    """Where the driver listens, and the cluster's token."""

    host: str
    addresses: list[str]
    port: int
    token: str


class Mailbox:
    """A private subfolder of the results folder, which all the step's tasks see."""

    def __init__(self, out: Path, step: Step) -> None:
        self.results = out.expanduser().resolve()
        self._folder = self.results / f".slurm-{step.key}"
        self._contact = self._folder / "contact"

    @contextlib.contextmanager
    def publishing(self, contact: Contact) -> Iterator[None]:
        is_new = not self.results.exists()
        try:
            self._publish(contact)
            yield
        finally:
            self.withdraw()
            if is_new:
                with contextlib.suppress(OSError):  # unless the command has stored something
                    self.results.rmdir()

    def withdraw(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def contact(self) -> Contact | None:
        try:
            # NFS remembers for up to a minute that a name was missing, unless its folder is opened again.
            for folder in (self.results.parent, self.results, self._folder):
                os.scandir(folder).close()
            if self._contact.stat().st_uid != os.getuid():
                return None
            return Contact(**json.loads(self._contact.read_bytes()))
        except OSError:
            return None

    def report_unreachable(self, host: str) -> None:
        with contextlib.suppress(OSError):
            (self._folder / f"unreachable.{host}").touch()

    def unreachable(self) -> set[str]:
        """Return the hosts that have said that they cannot connect to the driver."""
        try:
            return {path.name.partition(".")[2] for path in self._folder.glob("unreachable.*")}
        except OSError:  # it was withdrawn meanwhile
            return set()

    def _publish(self, contact: Contact) -> None:
        draft = self._contact.with_suffix(".draft")
        try:
            self.withdraw()
            self._folder.mkdir(mode=0o700, parents=True)
            draft.touch(mode=0o600)
            if draft.stat().st_mode & 0o077 and self._folder.stat().st_mode & 0o077:
                raise InputError(
                    f"the disk of {self.results} ignores permissions, so it cannot keep the cluster's "
                    f"token from other users; name another {argument('out')}"
                )
            draft.write_text(json.dumps(asdict(contact)))
            draft.replace(self._contact)
        except OSError as error:
            raise InputError(f"cannot write results to {self.results}: {error.strerror}") from None


class Channel:
    """A connection that carries signed lines of JSON."""

    def __init__(self, connection: socket.socket, token: str) -> None:
        self.socket = connection
        self._key = token.encode()
        # Unbuffered, so that `select` on the socket tells whether a message waits.
        self._lines = connection.makefile("rb", buffering=0)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    @property
    def own_address(self) -> str:
        return self.socket.getsockname()[0]

    def send(self, **message: Any) -> None:
        body = json.dumps(message).encode()
        with contextlib.suppress(OSError):  # the next `receive` tells that the peer is gone
            self.socket.sendall(self._signature(body) + b" " + body + b"\n")

    def receive(self, timeout: float | None = None) -> dict[str, Any]:
        """Return the next message, or an empty dict if the peer is gone, is too slow or does not know the token."""
        try:
            self.socket.settimeout(timeout)
            signature, _, body = self._lines.readline(_LONGEST_MESSAGE).rstrip().partition(b" ")
        except OSError:
            return {}
        return json.loads(body) if hmac.compare_digest(signature, self._signature(body)) else {}

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)  # which wakes a thread in `receive`
        self._lines.close()
        self.socket.close()

    def _signature(self, body: bytes) -> bytes:
        return hmac.new(self._key, body, "sha256").hexdigest().encode()


def own_addresses(step: Step) -> list[str]:
    """Return this host's IPv4 addresses that the others may be able to reach, with the likeliest first."""
    found = [
        address.address
        for addresses in psutil.net_if_addrs().values()
        for address in addresses
        if address.family == socket.AF_INET and not ipaddress.ip_address(address.address).is_loopback
    ]
    if len(step.hosts) == 1 or not found:
        return [LOOPBACK]
    # Slurm's own traffic uses the network that leads to srun. Connecting a datagram socket sends nothing.
    with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((step.launch_address or LOOPBACK, 1))
        found.sort(key=probe.getsockname()[0].__ne__)
    return found
