"""The notebooks run from top to bottom, and are stored with clean outputs."""

import json
import os
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NAMES = ["papers", "genetic_rank", "expansions", "embedding", "robustness", "maximal"]


def read(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_and_draws_its_figures(name, tmp_path):
    notebook = read(name)
    for cell in notebook.cells:  # A study of raw data compiles at each size, so one must do.
        cell.source = re.sub(r"SUBJECTS, DRAWS = .*", "SUBJECTS, DRAWS = [12], 500", cell.source)
    settings = {x: value for x, value in os.environ.items() if x != "MPLBACKEND"}
    client = NotebookClient(notebook, timeout=300)
    client.create_kernel_manager().ip = "127.0.0.1"
    client.execute(cwd=tmp_path, env=settings | {"PYTHONPATH": str(ROOT)}, cleanup_kc=True)
    assert figures(notebook) == figures(read(name)) > 0


@pytest.mark.parametrize("name", NAMES)
def test_it_is_stored_as_one_clean_run(name):
    notebook = read(name)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert not any(cell.metadata for cell in notebook.cells)
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        text = json.dumps([output.get("text"), output.get("data", {}).get("text/plain")])
        assert not re.search(r"/\w+/\w+/| at 0x", text)
