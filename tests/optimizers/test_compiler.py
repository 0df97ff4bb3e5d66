"""Structs, routines and the cache of machine code."""

import errno
import logging
import os
import pickle
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from benchmarks.problems.formulas import Formula, formula_value
from optimizer import Binary, Categorical, Integer, Real, Space, create
from optimizer.arrays import Floats
from optimizer.compiler import backend, cache
from optimizer.compiler.jit import STEPS, InPython, entry_point
from optimizer.compiler.structs import struct
from optimizer.compiler.versions import checking_numba
from optimizer.engine.run import step


@struct
class Sample:
    flag: bool = True
    values: Floats
    count: int
    callback: Callable[[Floats, float], float]


def _call_back(sample: Sample) -> float:
    sample.count += sample.flag
    sample.values[0] = 7.0
    return sample.callback(sample.values, 2.0)


def compile_afresh(function, *signature):
    return backend.load_or_compile(function, signature, True, STEPS).entry_point


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cache._say_once.cache_clear()
    return tmp_path / "marginlab"


def value_of_a_formula():
    return compile_afresh(formula_value, Formula, Floats, float)(
        Formula(scales=np.ones(2), bits=0), np.ones(2)
    )


def test_compiled_code_and_python_share_a_struct(root, monkeypatch):
    monkeypatch.setattr(cache, "_fingerprint", lambda *_: "tests")
    sample = Sample(values=np.zeros(3), count=4, callback=InPython(np.sqrt))
    assert entry_point(_call_back)(sample) == np.sqrt(2)
    assert (sample.count, sample.values.tolist()) == (5, [7, 0, 0])

    copy = pickle.loads(pickle.dumps(sample))
    entry_point(_call_back)(copy)
    assert (sample.count, copy.count) == (5, 6)
    with pytest.raises(ZeroDivisionError):
        entry_point(_call_back)(Sample(values=np.zeros(1), count=0, callback=InPython(lambda x: x / 0)))


def test_a_struct_never_writes_into_an_array_that_is_read_only():
    frozen = np.zeros(3)
    frozen.flags.writeable = False
    assert not np.shares_memory(Sample(values=frozen, count=0, callback=InPython(abs)).values, frozen)


@pytest.mark.parametrize("name", ["elitist-cmawm", "cmawm", "auto"])
def test_the_steps_give_the_same_run_as_plain_python(name):
    space = Space([Real(), Real(-1, 1), Integer(1, 99, log=True), Binary(), Categorical([3, 1, 2])])
    machine, plain = (create(name, space, seed=0)._run for _ in range(2))
    for _ in range(100):
        np.testing.assert_allclose(plain.numbers, machine.numbers, rtol=1e-9)
        f = float(machine.numbers @ machine.numbers)
        entry_point(step)(machine, f)
        with np.errstate(over="ignore"):  # the random numbers wrap around
            step(plain, f)


def test_it_says_once_that_it_is_compiling_and_then_never(root, caplog):
    with caplog.at_level(logging.WARNING):
        assert value_of_a_formula() == 2
        assert caplog.text.count("is compiling") == 1
        cache._say_once.cache_clear()
        assert value_of_a_formula() == 2
        assert caplog.text.count("is compiling") == 1


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:900] + bytes(99) + b[999:]])
def test_a_damaged_entry_is_compiled_again(root, damage):
    value_of_a_formula()
    (entry,) = root.glob("*/*")
    entry.write_bytes(spoilt := damage(entry.read_bytes()))
    assert value_of_a_formula() == 2
    assert entry.read_bytes() != spoilt


def test_a_full_disk_costs_only_the_keeping(root, monkeypatch, caplog):
    write = Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", lambda _, content: write(Path("/dev/full"), content))
    assert value_of_a_formula() == 2
    assert os.strerror(errno.ENOSPC) in caplog.text
    assert not list(root.glob("*/*"))


def test_so_does_a_cache_that_cannot_be_made(root, caplog):
    root.touch()
    assert value_of_a_formula() == 2
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_old_folders_are_pruned_and_nothing_else(root):
    def made(name, days_ago):
        (folder := root / name).mkdir(parents=True)
        os.utime(folder, (time.time() - days_ago * 86400,) * 2)
        return folder

    old = [made(f"{days:016x}", days) for days in range(2, 14)]
    foreign = made("notes", 99)
    value_of_a_formula()
    assert [folder.exists() for folder in old] == [True] * 7 + [False] * 5
    assert foreign.exists()


@pytest.mark.parametrize("has_flock", [True, False])
def test_of_many_that_find_the_cache_cold_one_compiles(root, monkeypatch, has_flock):
    def load(_):
        entry = cache.CacheFile(formula_value, "a signature", "a machine")
        with entry.read_or_claim() as content:
            if not content:
                time.sleep(0.3)
                entry.write(b"code")
            return content

    if not has_flock:
        monkeypatch.setitem(sys.modules, "fcntl", None)
    with ThreadPoolExecutor(8) as threads:
        assert Counter(threads.map(load, range(8))) == {None: 1, b"code": 7}


@pytest.mark.parametrize(
    ("version", "cause"), [("0.61.2", "0.61.2; run"), ("0.99.0", "_finalize_final_module")]
)
def test_a_numba_that_lacks_what_we_need_is_named(monkeypatch, version, cause):
    monkeypatch.setattr("numba.__version__", version)
    monkeypatch.setattr(
        "numba.core.codegen.JITCodeLibrary",
        type("Library", (), dict.fromkeys(["_optimize_functions", "_optimize_final_module"])),
    )
    with pytest.raises(ImportError, match=f"does not work with Numba.*{cause}"), checking_numba():
        pass


def test_a_newer_numba_that_has_it_is_used(monkeypatch):
    monkeypatch.setattr("numba.__version__", "0.99.0")
    with pytest.raises(KeyError), checking_numba():
        raise KeyError
