"""Check accuracy and speed on whatever device JAX has, and print a report to send us."""

import importlib.metadata
import platform
import sys
import traceback

import jax

from benchmarks import __main__ as bench
from tests.differential.test_differential import DRAWS
from tests.differential.trial import verdict

PACKAGES = "estimax", "jax", "jaxlib", "numpy", "scipy", "dynamax", "optimistix", "statsmodels"
ROWS = [f"train_{name}_4" for name in ("likelihood", "filtered", "smoothed", "extended")]
ROWS += [*bench.FILTERS, "extended", "unscented", "noise", "curves", "tall", "rls_16", "switching"]
CALLS = {"bare": (), "under `jit`": (jax.jit,)}


def attempt(check, *args):
    """What it returns; or None, with the error in the report, so that the rest still runs."""
    try:
        return check(*args) or True
    except (Exception, SystemExit) as error:
        print(f"\n```\n{''.join(traceback.format_exception_only(error))}```\n")
        return None


def accuracy():
    """Realistic problems at JAX's defaults, against answers that other code finds in float64."""
    print("| problem | call | status | error, in standard errors | error of a variance | verdict |")
    print("|---" * 6 + "|")
    sound = True
    for draw in DRAWS:
        for name, call in CALLS.items():
            found = attempt(verdict, draw, 0, *call)
            if found is not None:
                shift, change = found.errors.shift, found.errors.change
                judged = "WRONG" if found.wrong else "right" if found.status == "OK" else "says so"
                cells = draw.__name__, name, found.status, f"{shift:.1g}", f"{change:.1g}", judged
                print("| " + " | ".join(cells) + " |")
            sound &= found is not None and not found.wrong
        jax.clear_caches()
    return sound


def main():
    sys.stdout.reconfigure(line_buffering=True)
    devices = jax.devices()
    print(f"# estimax on {len(devices)} × {devices[0].device_kind}\n")
    if devices[0].platform == "cpu":
        print("JAX found no GPU, so this report is of the CPU.\n")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    print(f"{platform.platform()}, Python {platform.python_version()}, {versions}\n\n## Accuracy\n")
    sound = accuracy()
    print(f"\n## Speed\n\nEach row's libraries are first checked to agree.\n\n{bench.HEADER}")
    for name in ROWS:
        sound &= attempt(bench.warm, name) is not None
    print("\nEvery check passed." if sound else "\nSome checks FAILED.")
    return sound


if __name__ == "__main__":
    sys.exit(not main())
