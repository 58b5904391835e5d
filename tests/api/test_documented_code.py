"""The docstrings' examples, the docs' Python and the notebook all run."""

import doctest
import re
import runpy
import shutil
from importlib import import_module
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from checkout import ROOT
from nbclient import NotebookClient

PACKAGES = ("samegrid", "datamodules", "lightning_modules", "verify", "samegrid_workflows")
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in PACKAGES
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text("utf-8")
]
SMALL = {
    "recipe": {"dual": {"steps": 8, "paths": 64}, "policy": {"steps": 2}, "selection_paths": 256},
    "verify": {"paths": 1024, "states": 2, "baseline_paths": 256},
}


@pytest.fixture(autouse=True)
def like_a_checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(ROOT / "conf" / "problems", tmp_path / "conf" / "problems")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_modules_examples_give_what_they_show(name):
    results = doctest.testmod(import_module(name), optionflags=doctest.ELLIPSIS, verbose=False)
    assert results.attempted and not results.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_python_runs_from_top_to_bottom(page, monkeypatch):
    monkeypatch.setattr("samegrid.runs.defaults.sized_defaults", lambda _: SMALL)
    names = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)


def test_the_notebook_runs_and_rejects_the_mix():
    notebook = nbformat.read("examples/tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": "examples"}}).execute()
    shown = [
        out.data for cell in notebook.cells for out in cell.get("outputs", []) if "data" in out
    ]
    assert len(shown) == 11 and all("text/html" in data for data in shown)
    assert any("REJECT" in data["text/html"] for data in shown)
    assert "fixed mix" in Path("examples/report.html").read_text("utf-8")


def test_the_example_returns_are_those_of_their_script():
    made = runpy.run_path("examples/make_returns.py")["history"]().set_index("date")
    shipped = pd.read_csv("examples/returns.csv", index_col="date", parse_dates=True)
    assert (made - shipped).abs().max(skipna=False).max(skipna=False) < 1e-6
