"""Stored trials are reused exactly when the same words would give them again."""

import json
import re
import shutil
import sqlite3
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from editing import is_kept, objective, run, settle, values, write
from support import planned, run_here

import orchestrator
from benchmarks.trials.trial import Trial
from optimizer.engine import margin
from optimizer.engine.generation import constants
from optimizer.errors import InputError
from orchestrator.execution import processor, spot_check, worker
from orchestrator.execution.replay import replay
from orchestrator.store import provenance
from orchestrator.store.folder import Folder

WAYS = {
    "a helper on a path that the file adds": (
        "src/model.py",
        "V = {}",
        "return model.V",
        "sys.path.insert(0, './src')\nimport model",
    ),
    "one that the objective imports": (
        "src/model.py",
        "V = {}",
        "sys.path.append(str(HERE / 'src')); import model; return model.V",
    ),
    "one whose name is computed": (
        "model_a.py",
        "V = {}",
        "return importlib.import_module('model_' + 'a').V",
    ),
    "one in a package without a file": ("a/b/c.py", "V = {}", "return importlib.import_module('a.b.c').V"),
    "one that is run from its path": ("m.py", "V = {}", "import runpy; return runpy.run_path('m.py')['V']"),
    "one that is loaded from its path": (
        "m.py",
        "V = {}",
        "return m.V",
        "s = importlib.util.spec_from_file_location('m', 'm.py')\nm = importlib.util.module_from_spec(s); s.loader.exec_module(m)",
    ),
    "a file that is read on import": (
        "data.txt",
        "{}",
        "return V",
        "V = float(np.loadtxt(HERE / 'data.txt'))",
    ),
    "one that the objective reads": (
        "d/data.csv",
        "v\n{}",
        "import pandas; return pandas.read_csv('d/' + 'data.' + 'csv').v[0]",
    ),
    "one that only the third evaluation reads": (
        "late",
        "{}",
        "return 9 if next(count) < 2 else float(open('late').read())",
        "count = itertools.count()",
    ),
    "one that is read in C": (
        "data.csv",
        "v\n{}\n",
        "import pyarrow.csv; return pyarrow.csv.read_csv('data.csv')['v'][0].as_py()",
    ),
    "one that is declared": ("a/b/v", "{}", "return float(os.popen('cat a/*/v').read())", "", "files=['a']"),
    "a program that it starts": (
        "sim.sh",
        "echo {}",
        "return float(subprocess.check_output(['sh', 'sim.sh']))",
    ),
    "a package's resource": (
        "pkg/v.txt",
        "{}",
        "return float((importlib.resources.files('pkg') / 'v.txt').read_text())",
    ),
    "a package's data": ("pkg/v.txt", "{}", "return float(pkgutil.get_data('pkg', 'v.txt'))", "import pkg"),
}


@pytest.mark.parametrize("way", WAYS)
def test_an_edit_gives_new_trials_and_keeps_the_old(here, caplog, way):
    file, text, *code = WAYS[way]
    write({"pkg/__init__.py": "", file: text.format(1)})
    objective(*code)
    first = run()
    assert set(first.best_f) == {1} and is_kept(first, run()) and "outdated" not in caplog.text

    write({file: text.format(2)})
    assert values(trials=3) == {2}
    assert re.search(rf"obj.py:problem .* are outdated: {file} changed", caplog.text)
    assert sorted(pd.read_parquet("out/trials").best_f) == [1, 1, 2, 2, 2]
    if way != "one that is declared":
        assert replay(Folder(here / "out"), first.trial_id[0]).differences == []

    write({file: text.format(1)})
    assert is_kept(first, run())


def test_so_does_a_file_that_appears_or_a_folder_that_grows(here):
    write({"cases/a.txt": "1"})
    objective(
        "return extra() + sum(float(open(f).read()) for f in glob.glob('cases/*'))",
        "def extra():\n  try: return float(open('extra').read())\n  except OSError: return 0",
    )
    assert values() == {1}
    write({"cases/b.txt": "2"})
    assert values() == {3}
    write({"extra": "4"})
    assert values() == {7}


def test_so_does_a_database(here):
    objective("return sqlite3.connect('d.db').execute('select sum(v) from t').fetchone()[0]")
    for total in (1, 2):
        with sqlite3.connect("d.db") as database:
            database.executescript("create table if not exists t(v); insert into t values (1)")
        settle()
        assert values() == {total}


def test_comments_layout_docstrings_and_other_files_change_nothing(here, caplog):
    write({"src/model.py": "def v(): return 1", "data.csv": "1", "helper.py": "W = 0"})
    objective(
        "return model.v() + helper.W + np.loadtxt('data.csv')", "sys.path.append('src'); import model, helper"
    )
    first = run()
    for file in ("obj.py", "helper.py"):
        write({file: f'"""Words."""\n# more words\n\n{Path(file).read_text()}'})
    write(
        {
            "src/model.py": 'def v():\n    """One."""\n    return (1)  # indeed',
            "data.csv": "1",
            "results.csv": "",
            "new.py": "",
        }
    )
    assert is_kept(first, run(trials=3)) and caplog.text == ""


@pytest.mark.parametrize(
    "body",
    [
        "open('log.csv', 'a').write('x'); return len(open('log.csv').read()) * 0",
        "os.system('date +%N > made'); return len(open('made').read()) * 0",
        "os.system('sh -c \"date +%N\" > ma\"\"de'); return len(open('made').read()) * 0",
        "import tempfile; (f := tempfile.NamedTemporaryFile()).flush(); return len(open(f.name).read())",
        "sqlite3.connect('log.db').executescript('create table if not exists t(v); insert into t values (1)'); return 0",
    ],
)
def test_what_it_writes_itself_is_no_input(here, body):
    objective(body)
    first = run()
    settle()
    assert first.error.isna().all() and is_kept(first, run(trials=3))


def test_a_moved_project_keeps_its_trials_and_another_folders_data_do_not(here, monkeypatch):
    write({"one/v": "1", "elsewhere/v": "5"})
    objective("return float(open('v').read())", file="one/obj.py")
    monkeypatch.chdir("one")
    first = run(here / "out")
    monkeypatch.chdir(shutil.move(here / "one", here / "two"))
    assert is_kept(first, run(here / "out"))
    monkeypatch.chdir(here / "elsewhere")
    assert set(run(here / "out", problem=["../two/obj.py:problem"]).best_f) == {5}


def test_equal_code_beside_different_data_is_two_cells(here):
    for folder in ("1", "2"):
        write({f"{folder}/v": folder})
        objective("return float((HERE / 'v').read_text())", file=f"{folder}/obj.py")
    for _ in range(2):
        assert run(problem=["1/obj.py:problem", "2/obj.py:problem"]).best_f.tolist() == [1, 1, 2, 2]


def test_a_file_that_is_edited_while_the_sweep_runs_is_never_mixed_in(here):
    write({"v": "1"})
    objective("return float(open('v').read())")
    finish = Trial.finish

    def edit_after_a_trial(trial):
        if (outcome := finish(trial)).evaluations == 3:
            edit_unseen(here / "v")
        return outcome

    def edit_unseen(path):
        with mock.patch("orchestrator.usercode.watching._active", []):
            write({path: "2"})

    with mock.patch.object(Trial, "finish", edit_after_a_trial):
        run_here(here / "out", planned(problem=["obj.py:problem"], budget=[3], trials=3), part_size=1)
    trials = orchestrator.load("out").trials
    assert trials.best_f[0] == 1 and trials.error[1:].str.contains("v changed while the sweep ran").all()
    assert values(trials=3) == {2}


def test_a_declared_file_must_exist(here):
    objective("return 0", keywords="files='nowhere.h5'")
    with pytest.raises(InputError, match=r"files: there is no nowhere\.h5"):
        run()


STATEFUL = {
    "a generator of the function's": "def problem(dim):\n  rng = np.random.default_rng(0)\n  return Problem(lambda x: rng.random(), [Real()])",
    "one of the module's": "rng = np.random.default_rng(0)\nproblem = Problem(lambda x: rng.random(), [Real()])",
    "one in a cache": "import functools\nrng = functools.cache(lambda: np.random.default_rng(0))\nproblem = Problem(lambda x: rng().random(), [Real()])",
    "a counter of a class": "class C: n = 0\ndef f(x):\n  C.n -= 1; return C.n\nproblem = Problem(f, [Real()])",
    "a helper's list": "import helper\nproblem = Problem(lambda x: helper.calls.append(1) or -len(helper.calls), [Real()])",
    "what cannot be looked into": "g = (-k for k in range(99))\nproblem = Problem(lambda x: next(g), [Real()])",
    "data from the global generator": "shift = np.random.rand()\nproblem = Problem(lambda x: shift, [Real()])",
}


@pytest.mark.parametrize("state", STATEFUL)
def test_a_trial_depends_on_nothing_that_ran_before_it(here, state):
    write(
        {
            "helper.py": "calls = []",
            "obj.py": f"import numpy as np\nfrom benchmarks import Problem\nfrom optimizer import Real\n{STATEFUL[state]}",
        }
    )
    trials = run(trials=4)
    assert trials.best_f.nunique() == 1
    assert replay(Folder(here / "out"), trials.trial_id[3]).differences == []


def test_code_that_no_trial_marks_is_not_loaded_for_each(here):
    objective("return data @ data", "open('loads', 'a').write('x'); data = np.ones(9)")
    run(trials=30)
    assert len(Path("loads").read_text()) <= 3  # the planner's, the probe's and the trials'


@pytest.fixture
def our_source_changes(monkeypatch):
    def change():
        edited = provenance.our_source() | {"optimizer/methods/elitist.py": "edited"}
        monkeypatch.setattr(provenance, "our_source", lambda: edited)
        monkeypatch.setattr("orchestrator.execution.freshness.our_source", lambda: edited)
        provenance.source_digest.cache_clear()
        monkeypatch.setattr(worker, "SOURCE", provenance.source_digest())

    yield change
    provenance.source_digest.cache_clear()


OURS = {"problem": ["sphere-int"], "dim": [4], "budget": [9999], "optimizer": ["elitist-cmawm", "auto"]}


def test_a_refactoring_of_ours_is_checked_once_and_keeps_every_trial(here, caplog, our_source_changes):
    first = run(**OURS)
    our_source_changes()
    assert is_kept(first, run(**OURS)) and "elitist.py changed, so some stored trials" in caplog.text
    caplog.clear()
    assert is_kept(first, run(**OURS)) and caplog.text == ""


@pytest.mark.parametrize("trace", ["thinned", "none"])
def test_a_changed_method_outdates_its_own_cells_alone(here, caplog, our_source_changes, monkeypatch, trace):
    flags = OURS | {"optimizer": ["cmawm", "auto"], "trace": trace}
    first = run(**flags)
    our_source_changes()
    monkeypatch.setattr("optimizer.engine.generation.constants", slower)
    second = run(**flags)
    assert (
        "[cmawm] are outdated: marginlab's optimizer/methods/elitist.py changed, and they now" in caplog.text
    )
    assert (first.cell_id == second.cell_id).tolist() == [False, False, True, True]
    sources = pd.read_parquet("out/trials").made_by.map(lambda text: json.loads(text)["marginlab"])
    assert sorted(sources.value_counts()) == [2, 4]


@pytest.mark.parametrize(("other", "kept"), [("another", [False, True]), ("the same", [False, False])])
def test_another_processor_excuses_only_trials_that_use_its_kernels(
    here, caplog, our_source_changes, monkeypatch, other, kept
):
    objective("return float(x @ x)")
    flags = {"problem": ["sphere-int", "obj.py:problem"], "optimizer": ["cmawm"], "budget": [99], "trials": 1}
    monkeypatch.setattr(processor, "processor", lambda: "the same")
    first = run(**flags)
    our_source_changes()
    monkeypatch.setattr(processor, "processor", lambda: other)
    monkeypatch.setattr("optimizer.engine.generation.constants", slower)
    assert [bool(replay(Folder(here / "out"), trial).likely_cause) for trial in first.trial_id] == kept
    assert (first.cell_id == run(**flags).cell_id).tolist() == kept
    assert ("round differently on this processor (another)" in caplog.text) == kept[1]


def slower(n, size):
    return constants(n, size)[0], constants(n, size)[1] | {"damping": 2.0}


def test_a_long_trial_is_checked_by_its_start(here, our_source_changes, monkeypatch):
    flags = OURS | {"optimizer": ["elitist-cmawm"]}
    first = run(**flags)
    our_source_changes()
    for limit in ("LONGEST_SECONDS", "MIN_SECONDS"):
        monkeypatch.setattr(spot_check, limit, 1e-9)
    with mock.patch.object(Trial, "finish", autospec=True, side_effect=Trial.finish) as finish:
        assert is_kept(first, run(**flags))
    assert [call.args[0].finish().evaluations for call in finish.call_args_list] == [10]

    monkeypatch.setattr(worker, "SOURCE", "again")
    monkeypatch.setattr(provenance, "digest", lambda _: "again")
    provenance.source_digest.cache_clear()
    monkeypatch.setattr(margin, "initial_spread", lambda domain, start, sigma: 0.5 * start.spread)
    assert not is_kept(first, run(**flags))


def test_a_worker_with_other_code_of_ours_stores_nothing(here, monkeypatch):
    monkeypatch.setattr(worker, "SOURCE", "another")
    assert run(**OURS).error.str.contains("other code of marginlab").all()


@pytest.mark.parametrize(("value", "kept"), [("2 - 1", True), ("2", False)])
def test_an_upgraded_library_is_checked(here, caplog, monkeypatch, value, kept):
    def install(version, text):
        shutil.rmtree("site-packages", ignore_errors=True)
        write(
            {
                "site-packages/lib/__init__.py": f"V = {text}",
                f"site-packages/lib-{version}.dist-info/METADATA": "",
            }
        )
        sys.modules.pop("lib", None)
        provenance._library_state.cache_clear()
        provenance._versions_beside.cache_clear()

    install("1.0", "1")
    monkeypatch.syspath_prepend(here / "site-packages")
    objective("return importlib.import_module('lib').V")
    first = run()
    install("1.1", value)
    assert is_kept(first, run()) == kept and "lib (1.0 to 1.1) changed" in caplog.text


def test_a_peer_is_part_of_its_cells_record(here):
    trials = run(problem=["sphere-int"], optimizer=["pycma"])
    (origin,) = pd.read_parquet("out/records").origin
    assert len(trials) == 2 and "cma" in json.loads(origin)["provenance"]["libraries"]
    assert json.loads(pd.read_parquet("out/trials").made_by[0])["cma"].startswith("4.")


def test_trials_whose_record_is_lost_are_checked_and_kept(here):
    first = run(**OURS)
    shutil.rmtree("out/records")
    assert is_kept(first, run(**OURS))
