"""The README's example runs from an installed package, with only the required dependencies."""

import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT
from tests.helpers import slow
from tests.test_docs import BLOCK


@slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_the_readme(source, tmp_path):
    clean = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "XLA_FLAGS")}
    run = lambda *command: subprocess.run(
        command, check=True, cwd=tmp_path, env=clean, stdout=subprocess.PIPE, text=True
    )
    run(sys.executable, "-m", "venv", "venv")
    python = tmp_path / "venv" / "bin" / "python"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
        (target,) = tmp_path.glob("estimax-*.whl")
    elif (ROOT / ".git").exists():
        target = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    run(python, "-m", "pip", "install", "--quiet", target)
    code, shown = BLOCK.search((ROOT / "README.md").read_text()).groups()
    assert run(python, "-W", "error", "-c", code).stdout == shown
