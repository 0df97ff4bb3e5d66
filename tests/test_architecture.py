"""Imports point one way, and each heavy library has one door."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def importers_of(library, below):
    found = set()
    for path in (ROOT / below).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) else []
            if any(name.partition(".")[0] == library for name in names):
                found.add(path.relative_to(ROOT).as_posix())
    return found


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("optimizer", ["benchmarks", "orchestrator", "ray", "mlflow"]),
        ("benchmarks", ["orchestrator", "ray"]),
    ],
)
def test_lower_layers_know_nothing_of_higher_ones(package, forbidden):
    assert {library: importers_of(library, package) for library in forbidden} == {
        library: set() for library in forbidden
    }


def test_ray_and_mlflow_are_each_imported_in_one_place():
    assert importers_of("ray", "orchestrator") == {"orchestrator/execution/cluster.py"}
    assert importers_of("mlflow", "orchestrator") == {"orchestrator/tracking/client.py"}


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["run", "--help"],
        ["list"],
        ["run", "--problem", "spere-int"],
        ["run", "--problem", "onemax", "--dry-run"],
    ],
)
def test_help_and_input_errors_load_nothing_heavy(arguments, here):
    command = [sys.executable, "-X", "importtime", "-m", "orchestrator", *arguments]
    imports = subprocess.run(command, capture_output=True, text=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"ray", "mlflow", "numba"}
    assert not list(here.iterdir())
