"""The notebooks run from top to bottom, draw their figures, and are stored without outputs."""

import os
from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(path, folder, **options):
    from nbclient import NotebookClient
    from traitlets.config import Config

    config = Config()
    if os.name == "posix":  # Elsewhere the kernel listens on the loopback interface.
        config.KernelManager.transport = "ipc"
        config.KernelManager.ip = str(folder / "kernel")
    client = NotebookClient(
        nbformat.read(path, as_version=4),
        config=config,
        timeout=600,
        startup_timeout=300,
        resources={"metadata": {"path": str(folder)}},
        **options,
    )
    return client.execute()


@each_notebook
def test_a_notebook_is_valid_and_has_no_stored_output(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.notebooks
@each_notebook
def test_a_notebook_draws_a_figure_without_warnings(path, tmp_path_factory, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # It would turn off inline figures.
    notebook = execute(path, tmp_path_factory.mktemp("nb"))  # A socket's path must be short.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
