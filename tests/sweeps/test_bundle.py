"""A bundle, run again where its author's files are gone."""

import runpy
import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from driving import printed
from editing import objective, run, write
from support import run_here

import orchestrator
from benchmarks import Problem
from optimizer import Real
from optimizer.errors import InputError
from orchestrator.api.keywords import request_of
from orchestrator.plan.planner import plan

pytestmark = pytest.mark.usefixtures("here")


def run_without_ray(sweep):
    run_here(Path("marginlab-results"), plan(request_of(sweep, {})))
    return orchestrator.load()


def check(bundle):
    """The exit status of the bundle's own script."""
    with mock.patch("orchestrator.run", run_without_ray), pytest.raises(SystemExit) as stop:
        runpy.run_path(str(bundle / "rerun.py"), run_name="__main__")
    return stop.value.code


@pytest.mark.parametrize("current", ["work", "work/src", "work/elsewhere"])
def test_it_has_the_code_and_data_as_they_were(here, monkeypatch, capsys, current):
    write({"work/src/helper.py": "K = 2", "work/data/a.txt": "3", f"{current}/near.txt": "5"})
    body = "return helper.K * x[0] + float((HERE / '../data/a.txt').read_text()) * float(open('near.txt').read())"
    objective(body, "import helper", file="work/src/obj.py")
    monkeypatch.chdir(current)
    run(
        here / "out",
        problem=[f"{here}/work/src/obj.py:problem", "sphere-int"],
        optimizer=["cmawm", "optuna-tpe"],
    )
    monkeypatch.chdir(here)
    shutil.rmtree("work")
    for _ in range(2):
        printed("export", "--format", "bundle", "--to", "bundle", "--out", "out")
    bundle = here / "bundle"
    assert check(bundle) == 0 and "8 of 8 trials ended as expected" in capsys.readouterr().out
    assert {"optuna", "numpy"} <= {
        line.partition("==")[0] for line in (bundle / "requirements.txt").read_text().split()
    }
    (bundle / "near.txt").write_text("6")
    assert check(bundle) == 1 and "4 of 8" in capsys.readouterr().out


def test_objects_from_python_go_along(here):
    run_without_ray({"problem": Problem(lambda x: x[0] ** 2, [Real(-1, 2)]), "budget": 9, "trials": 2})
    printed("export", "--format", "bundle", "--to", "bundle")
    assert check(here / "bundle") == 0 and len(pd.read_csv("expected-trials.csv")) == 2


def test_it_writes_over_nothing_else():
    run_without_ray({"problem": "onemax", "trials": 1})
    write({"mine/README.md": "mine"})
    with pytest.raises(InputError, match="is not a bundle"):
        printed("export", "--format", "bundle", "--to", "mine")
    assert [path.name for path in Path("mine").iterdir()] == ["README.md"]
