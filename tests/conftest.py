import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

os.environ.setdefault("MPLBACKEND", "agg")

ROOT = Path(__file__).parents[1]
# These files test how calls are wired, and not their accuracy.
STRUCTURAL = {"compiles", "conformance", "docs", "docstrings", "drivers", "mistakes", "plot"}
STRUCTURAL |= {"cores", "platforms", "plumbing", "results", "saved"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = (ROOT / "tests" / "exhaustive.txt").read_text().splitlines()
    patterns = [line.split() for line in lines if not line.startswith("#")]
    for item in items:
        has = lambda word, name=item.nodeid: (word.lstrip("!") in name) != word.startswith("!")
        if any(all(map(has, words)) for words in patterns):
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.exhaustive)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """The newest JAX may be one that jaxlie cannot work with yet."""
    try:
        return (yield)
    except ImportError as error:
        if error.name != "jaxlie":
            raise
        pytest.skip(str(error))


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def compiler_effort(request):
    """Accuracy is tested on the code that users get. Other tests spend their time compiling."""
    structural = request.path.stem.removeprefix("test_") in STRUCTURAL
    jax.config.update("jax_disable_most_optimizations", structural)


@pytest.fixture(scope="session")
def data():
    """The folder of public reference data, which is not part of the repository."""
    folder = Path(os.environ.get("ESTIMAX_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("reference data not found; set ESTIMAX_DATA to its folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
