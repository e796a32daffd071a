"""Print the benchmark tables as Markdown. Waits and scale run in fresh processes."""

import contextlib
import importlib
import os
import platform
import subprocess
import sys

import jax

from benchmarks import cores, scale, waits
from benchmarks.harness import HEADER, measure

# No cache on disk may shorten a compile time, here or in any process that this one starts.
jax.config.update("jax_enable_compilation_cache", False)
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "False"

FILTERS = [
    "constant",
    "varying",
    "gradient",
    "gradient_varying",
    "smoother",
    "batch",
    "batch_gradient",
    "large",
    "large_gradient",
]
FITS = [
    "noise",
    "curves",
    "airline",
    "tall",
    "airline_bare",
    "tall_bare",
    "levinson",
    "rls_16",
    "rls_128",
]
INERTIAL = ["attitude", "attitudes"]
BEYOND = ["particles", "particle_counts", "switching"]
MAY_HANG = BEYOND[:2]  # cuthbert resamples in a host callback, which JAX 0.10 can deadlock on
WARM = {
    "training": [f"train_{name}" for name in waits.TRAINING],
    "filters": FILTERS,
    "nonlinear": ["extended", "unscented"],
    "fits": FITS,
    "attitude": INERTIAL,
    "beyond_gaussian": BEYOND,
}
MODULES = {name: module for module, names in WARM.items() for name in names}
ROWS = [*waits.WAITS, *MODULES, "cores", *scale.CASES]


def apart(name, tries=4):
    """Measure a row in a process that can be given up on."""
    for _ in range(tries):
        with contextlib.suppress(subprocess.TimeoutExpired):
            command = [sys.executable, "-m", "benchmarks.beyond_gaussian", name]
            return subprocess.run(command, check=True, timeout=90)
    raise SystemExit(f"{name} hung {tries} times.")


def warm(name):
    """Print a row of warm speeds."""
    build = getattr(importlib.import_module(f"benchmarks.{MODULES[name]}"), name)
    try:
        print(*measure(build), sep="\n", flush=True)
    except FileNotFoundError:
        print(f"| {name} | skipped: set ESTIMAX_DATA to the folder of reference data |")
    except ImportError as error:
        if error.name != "jaxlie":
            raise
        print(f"| {name} | skipped: {error} |")


def main(names):
    if unknown := set(names) - set(ROWS):
        raise SystemExit(f"Unknown rows {sorted(unknown)}; choose from {ROWS}.")
    sys.stdout.reconfigure(line_buffering=True)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {device}\n")
    if rows := [waits.WAITS[name] for name in names if name in waits.WAITS]:
        print(waits.HEADER)
        for row in rows:
            print(waits.measure(row), flush=True)
        print()
    if rows := [name for name in names if name in MODULES]:
        print(HEADER)
        for name in rows:
            (apart if name in MAY_HANG else warm)(name)
    if "cores" in names:
        print("", *cores.measure(), sep="\n")
    if cases := [name for name in names if name in scale.CASES]:
        print(
            "\n| workload | size | first call, s | warm, ms | peak MB |\n" + "|---" * 5 + "|",
            flush=True,
        )
        for name in cases:
            for divisor in (10, 1):
                command = [sys.executable, "-m", "benchmarks.scale", name, str(divisor)]
                subprocess.run(command, check=True, timeout=600)


if __name__ == "__main__":
    main(sys.argv[1:] or ROWS)
