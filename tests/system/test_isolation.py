"""A default run stays on loopback and cleans up after itself."""

import ipaddress
import re
import shutil

import pytest
from driving import Background

# MLflow switches its telemetry off under any of these, which would hide a missing opt-out of ours.
AS_A_USER = [
    "env",
    *(
        f"--unset={name}"
        for name in ("CI", "GITHUB_ACTIONS", "PYTEST_CURRENT_TEST", "MLFLOW_DISABLE_TELEMETRY")
    ),
]
RUN = ["run", "--problem", "onemax", "--trials", "3", "--workers", "1"]


def outward(addresses):
    parsed = map(ipaddress.ip_address, addresses)
    return {str(ip) for ip in parsed if not (getattr(ip, "ipv4_mapped", None) or ip).is_loopback}


def test_not_even_a_brief_connection_leaves_the_machine_and_no_process_is_left(here):
    tracing = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto,sendmmsg", "-o", "calls"]
    tracing *= bool(shutil.which("strace"))
    with Background(*RUN, wrapper=AS_A_USER + tracing, watched=True) as run:
        assert run.finish() == 0
    assert any("raylet" in line for line in run.command_lines)
    assert not any("dashboard/dashboard.py" in line or "UsageStats" in line for line in run.command_lines)
    assert run.addresses and outward(run.addresses) == set()
    if not tracing:
        pytest.skip("seeing brief connections needs strace")
    addresses = set(re.findall(r'inet_(?:addr|pton)\((?:AF_INET6, )?"([^"]+)"', (here / "calls").read_text()))
    assert addresses and outward(addresses) == set()
