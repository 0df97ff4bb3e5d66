"""The driver's end of the process that writes to MLflow."""

from orchestrator.store.folder import Folder
from orchestrator.tracking.address import Address
from orchestrator.tracking.sync_link import SyncLink


def test_what_python_prints_while_it_starts_is_not_taken_for_a_report(here, monkeypatch):
    (here / "site").mkdir()
    (here / "site/sitecustomize.py").write_text("print('Welcome to the cluster', 7, sep='\\n', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(here / "site"), prepend=":")
    folder = Folder(here)
    with SyncLink(folder, Address.choose(folder, None), ["sweep"]) as link:
        link.wait_until_connected()
    assert (here / "mlflow.db").exists()
