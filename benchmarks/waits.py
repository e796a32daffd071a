"""The wait for an answer: calls in fresh processes, with no cache on disk."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks import first_calls

ROOT = Path(__file__).parents[1]
FIRST, SECOND = "7945644", "0082e25"  # the releases, which some targets are shares of
ROUNDS = int(os.environ.get("ROUNDS", 3))


class Wait(NamedTuple):
    """`case` may take `limit` times as long as `against`; without one, it may compile nothing."""

    title: str
    case: str
    against: str | None = None
    limit: float | None = None
    release: str | None = None  # on which `against` runs
    calls: int = 1
    call: str = "bare"
    cpu: bool = False  # whether the seconds are the CPU's


_LINEAR = (
    ("likelihood", "log-likelihood", 15),
    ("filtered", "`filter`", 5),
    ("smoothed", "`smooth`", 5),
)
TRAINING = {
    **{
        f"{k}_{n}": (k, n, f"{title}, {n} states", x, 1.5)
        for k, title, x in _LINEAR
        for n in (4, 6)
    },
    **{f"extended_{n}": ("extended", n, f"extended, {n} states", 3, 2) for n in (4, 6)},
    "pose": ("pose", 4, "a pose", 3, 2),
}
"""The loss, its states and title, and the targets for a step's speed-up and for the first call."""


def _training(loss, states, title, _, limit):
    cases = (f"training {loss} {states} {library}" for library in ("estimax", "dynamax"))
    return Wait(f"first training step, {title}", *cases, limit, call="jitted")


def _quartered(title, case, call="jitted"):
    return Wait(title, case, case, 0.25, SECOND, call=call, cpu=True)


_JIT = {"call": "jitted"}
_STEP = {"calls": first_calls.STREAMED}
WAITS = {
    **{f"first_train_{name}": _training(*row) for name, row in TRAINING.items()},
    "jit_filter": Wait("first `filter`", "jitted filter", "dynamax_filter", 2, **_JIT),
    "jit_smooth": Wait("first `smooth`", "jitted smooth", "dynamax_smoother", 2, **_JIT),
    "jit_likelihood": Wait(
        "first `log_likelihood`", "jitted log_likelihood", "dynamax_likelihood", 2, **_JIT
    ),
    "jit_curve": Wait("first curve fit", "jitted_curve", "jitted_optimistix_curve", 2, **_JIT),
    "first_mixture": _quartered("first `fit_mixture`", "mixture", "bare"),
    "first_bound": _quartered("first simulated `crlb`", "simulated_bound", "bare"),
    "jit_posterior": _quartered("first `bayes.posterior`", "jitted_posterior"),
    "first_risk": _quartered("first `bayes.risk` of a posterior", "risk", "bare"),
    "jit_density": _quartered("first `mle` of a NumPyro density", "jitted_density"),
    "jit_arima": _quartered("first `vmap` of ARIMA fits", "arima_batch"),
    "first_fit": Wait("first `learn_noise`, local level", "level", "dynamax_gradient", 2),
    "first_filter": Wait("first `filter`", "filtered", "dynamax_filter", 1.5),
    "first_smooth": Wait("first `smooth`", "smoothed", "dynamax_smoother", 1.5),
    "first_forecast": Wait("first `forecast`", "forecast", "dynamax_filter", 1.5),
    "first_curve": Wait("first curve fit", "curve", "optimistix_curve", 1.5),
    "first_structural": Wait("first fit, trend and 12-month season", "structural", "level", 2),
    "first_var": Wait("first fit, VAR(1) in two series", "var", "level", 2),
    "first_arima": Wait("first fit, ARIMA(1, 1, 1)", "arima", "level", 2),
    "first_imm": Wait("first IMM `filter`", "switching_filter", "dynamax_filter"),
    "first_imm_smooth": Wait("first IMM `smooth`", "switching_smoother", "dynamax_smoother"),
    "first_transition": Wait("first `learn_transition`", "transition", "dynamax_gradient"),
    "first_particle": Wait("first `particle.filter`", "particle_filter", "dynamax_filter"),
    "first_particle_smooth": Wait(
        "first `particle.smooth`", "particle_smoother", "dynamax_smoother"
    ),
    "first_rls_16": Wait("first `rls`, 16 taps", "rls_16", "level", 1),
    "first_rls_128": Wait("first `rls`, 128 taps", "rls_128", "level", 1),
    "first_rls_diffuse": Wait("the same with no prior", "rls_128_without_prior", "level", 1),
    "first_posterior": Wait("first `bayes.posterior`", "posterior", "level", 2),
    "first_tone": Wait("the same for a tone's frequency", "tone_posterior", "level", 2),
    "haste": Wait("first `filter`, if optimised", "without_haste filtered", "filtered"),
    "first_batch": Wait("first `vmap` of noise fits", "batch", "batch", 0.5, FIRST, **_JIT),
    "new_length": Wait("a second noise fit, one step longer", "longer_level"),
    "new_x": Wait("a second curve, with new x", "curve_new_x"),
    "new_size": Wait("a curve with more points", "curve_new_size", "curve", 0.1, release=FIRST),
    "loop": Wait("300 noise fits in a loop", "loop", "statsmodels_loop", 0.5),
    "stream": Wait("`update` and `predict`", "stream", "filterpy_stream", 1.2, **_STEP),
    "new_F": Wait(
        "the same with a new F", "changing_stream", "filterpy_changing_stream", 5, **_STEP
    ),
    "extended_stream": Wait(
        "the same, extended", "extended_stream", "jitted_extended_stream", 2, **_STEP
    ),
    "rls_stream": Wait("`rls_update`", "rls_stream", "filterpy_stream", **_STEP),
    "demo": Wait("`make demo`, once installed", "demo", "demo", 1 / 3, release=FIRST),
}
HEADER = "| wait | call | estimax | against | ratio | target |\n" + "|---" * 6 + "|"


@functools.cache
def release(commit):
    """A folder that holds a release, from this clone's history."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"This row needs commit {commit}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def once(case, root, cpu):
    """Seconds and programs. The demo is timed whole, with its imports."""
    with tempfile.TemporaryDirectory() as output:
        environment = os.environ | {"PYTHONPATH": str(root), "ESTIMAX_OUTPUT": output}
        command = (
            ["-m", "examples.nile"] if case == "demo" else [first_calls.__file__, *case.split()]
        )
        start = time.perf_counter()
        printed = subprocess.check_output([sys.executable, *command], cwd=root, env=environment)
        if case == "demo":
            return time.perf_counter() - start, 0
        seconds, programs, busy = map(float, printed.split())
        return busy if cpu else seconds, programs


def shown(seconds):
    return f"{seconds:.2f} s" if seconds >= 0.1 else f"{1e3 * seconds:.2g} ms"


def measure(wait):
    """A Markdown line. The two sides take turns, and each time is the best of its rounds."""
    if " pose " in wait.case and jax.__version_info__ >= (0, 12, 2):
        return f"| {wait.title} | skipped: this JAX cannot import jaxlie |"
    sides = [(wait.case, ROOT)]
    if wait.against:
        sides.append((wait.against, release(wait.release).name if wait.release else ROOT))
    rounds = [[once(case, root, wait.cpu) for case, root in sides] for _ in range(ROUNDS)]
    (ours, programs), *others = (min(side) for side in zip(*rounds, strict=True))
    cells = [wait.title + ", CPU time" * wait.cpu, wait.call, shown(ours / wait.calls)]
    if others:
        name = wait.release or wait.against.split()[-1]
        ratio = ours / others[0][0]
        cells += [f"{name.replace('_', ' ')}, {shown(others[0][0] / wait.calls)}", f"{ratio:.2f}"]
        cells += [f"{wait.limit:.2g}" + " missed" * (ratio > wait.limit) if wait.limit else ""]
    else:
        cells += ["", f"{programs:.0f} programs", "none" + " missed" * (programs > 0)]
    return "| " + " | ".join(cells) + " |"
