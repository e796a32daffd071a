import os
import zlib
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

os.environ.setdefault("MPLBACKEND", "agg")

ROOT = Path(__file__).parents[1]
SHARES = 16
# Suites and workers that build the same program compile it once.
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
# These files test how calls are wired, and not their accuracy.
STRUCTURAL = {"compiles", "conformance", "docs", "docstrings", "drivers", "mistakes", "plot"}
STRUCTURAL |= {"cores", "platforms", "lanes", "results", "saved", "float64"}


def pytest_addoption(parser):
    parser.addoption(
        "--share",
        type=lambda text: int(text, 16) % SHARES,
        help=f"of the slow tests that are not critical, run one share in {SHARES}. A hexadecimal "
        "number, such as a commit's name, says which.",
    )


def is_left_out(item, share):
    rotates = item.get_closest_marker("slow") and not item.get_closest_marker("critical")
    return rotates and zlib.crc32(item.nodeid.encode()) % SHARES != share


def pytest_collection_modifyitems(config, items):
    if (share := config.getoption("share")) is not None:
        config.hook.pytest_deselected(items=[x for x in items if is_left_out(x, share)])
        items[:] = [x for x in items if not is_left_out(x, share)]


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


@pytest.fixture
def without_float64(float32, monkeypatch):
    """As on a TPU."""
    monkeypatch.setattr("estimax._jax.boundary._WITH_FLOAT64", ())


@pytest.fixture
def deferring(monkeypatch):
    """As by default, fallbacks wait to be needed: there is no cache on disk, and a second core."""
    monkeypatch.setenv("ESTIMAX_THREADS", "2")
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", folder)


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
