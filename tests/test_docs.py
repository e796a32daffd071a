"""The manual's code runs, a page at a time, and prints what the page says."""

import contextlib
import io
import json
import re
import subprocess
import sys

import jax
import pytest

import estimax as ex
from docs.make_reference import reference
from tests.conftest import ROOT
from tests.helpers import slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.S)


@slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "page"}
    with jax.enable_x64(False):
        for code, shown in BLOCK.findall(page.read_text()):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, scope)
            assert not shown or printed.getvalue() == shown


def test_reference_is_current():
    assert (ROOT / "docs" / "reference.md").read_text() == reference(), "run `make reference`"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_are_stored_with_their_outputs(path):
    cells = [x for x in json.loads(path.read_text())["cells"] if x["cell_type"] == "code"]
    assert [x["execution_count"] for x in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert outputs and not any(x.get("name") == "stderr" or "ename" in x for x in outputs)


def test_every_status_is_explained_and_every_link_resolves():
    statuses = (ROOT / "docs" / "statuses.md").read_text()
    assert all(f"`{status.name}`" in statuses for status in ex.Status)
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks(path, tmp_path, request, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    if "ESTIMAX_DATA" in path.read_text():
        monkeypatch.setenv("ESTIMAX_DATA", str(request.getfixturevalue("data")))
    command = [sys.executable, "-m", "jupyter", "execute", str(path), "--timeout=600"]
    subprocess.run(command, check=True, cwd=tmp_path)
