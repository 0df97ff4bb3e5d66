"""Users' text stays text, and their secrets stay secret."""

import csv
import io

import pytest

from orchestrator.cli import formats
from orchestrator.store.folder import Folder
from orchestrator.terminal import print_table
from orchestrator.tracking.address import Address


def test_csv_keeps_formulas_inert_and_numbers_numbers(capsys):
    formats.write_csv([{"problem": "=1+1", "error": "@SUM(A1)", "best_f": -1.5, "options": {"a": 1}}])
    (row,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert row == {"problem": "'=1+1", "error": "'@SUM(A1)", "best_f": "-1.5", "options": '{"a": 1}'}


def test_the_terminal_reads_no_markup_or_escapes(capsys):
    print_table(["[bold]a"], [["w[0] [/red] :smile: \x1b[2J"]])
    printed = capsys.readouterr().out
    assert "[bold]a" in printed and "w[0] [/red] :smile:" in printed and "\x1b" not in printed


@pytest.mark.parametrize(
    "uri",
    [
        "http://ada:s3cret@127.0.0.1:5000",
        "http://ada:s3cret%40x@127.0.0.1:5000/prefix",
        "postgresql://ada:x@s3cret/y@127.0.0.1/db",
        "postgresql://127.0.0.1/db?user=ada&password=s3cret",
        "postgresql://127.0.0.1:5432/db?user=ada@corp&password=s3cret",
        "postgresql://ada:x?s3cret=y@127.0.0.1/db",
        "mssql+pyodbc://127.0.0.1/db?PWD=x@s3cret",
        "https://s3cret@127.0.0.1",
    ],
)
def test_credentials_are_neither_shown_nor_stored(tmp_path, uri):
    address = Address.choose(Folder(tmp_path), uri)
    assert address.uri == uri
    assert "127.0.0.1" in address.stored_uri
    assert (
        "s3cret"
        not in f"{address} {address!r} {address.stored_uri} {address.scrub(f'cannot reach {uri}/api')}"
    )
