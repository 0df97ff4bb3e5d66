"""Locks, with `flock` and on a disk that has none."""

import errno
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from optimizer import locking
from optimizer.locking import Lock


def refuse(*_):
    raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))


@pytest.fixture(params=["flock", "no flock", "a flock for each machine"])
def new_lock(request, here, monkeypatch):
    if request.param != "flock":
        monkeypatch.setattr("fcntl.flock", refuse if request.param == "no flock" else lambda *_: None)
    monkeypatch.setattr(locking, "_POLL_SECONDS", 0.001)
    return lambda: Lock(here / "lock", distrust_flock="machine" in request.param)


def test_one_holds_it_at_a_time(new_lock, here):
    def count(_):
        with new_lock():
            assert new_lock().is_taken()
            before = (here / "count").read_text()
            time.sleep(0.001)
            (here / "count").write_text(before + "1")

    (here / "count").touch()
    with ThreadPoolExecutor(6) as threads:
        list(threads.map(count, range(60)))
    assert len((here / "count").read_text()) == 60 and not new_lock().is_taken()
    assert {path.name for path in here.iterdir()} == {"count", "lock"}


def test_the_lease_of_a_dead_process_on_this_machine_ends_at_once(here):
    code = "import os, pathlib, optimizer.locking as m; m.Lock(pathlib.Path('lock'), True).acquire(); os._exit(0)"
    subprocess.run([sys.executable, "-c", code], check=True)
    lock = Lock(here / "lock", distrust_flock=True)
    assert list((here / "lock-lease").iterdir()) and not lock.is_taken() and lock.acquire(timeout=0)
    lock.release()


@pytest.mark.parametrize("skew", [-3600, 0, 3600])
def test_a_lease_lasts_while_it_is_renewed_whatever_the_holders_clock(here, monkeypatch, skew):
    monkeypatch.setattr(locking, "LEASE_SECONDS", 0.01)
    (here / "lock-lease").mkdir()
    (holder := here / "lock-lease/0a-1-another-host").touch()
    lock = Lock(here / "lock", distrust_flock=True)
    for renewal in range(3):
        os.utime(holder, (time.time() + skew + renewal,) * 2)
        assert not lock.acquire(timeout=0)
        time.sleep(0.02)
    assert lock.acquire(timeout=0) and not holder.exists()
    lock.release()


def test_a_holder_renews_its_lease_and_notices_its_loss(here, monkeypatch):
    monkeypatch.setattr(locking, "RENEWAL_SECONDS", 0.01)
    with Lock(here / "lock", distrust_flock=True) as lock:
        (own,) = (here / "lock-lease").iterdir()
        os.utime(own, (1, 1))
        while own.stat().st_mtime == 1:
            time.sleep(0.01)
        assert not lock.is_lost
        successor = own.rename(own.with_name("0a-1-another-host"))
        time.sleep(0.05)
        assert lock.is_lost
    assert successor.exists()
