"""Realistic problems, called in the ordinary way, against independent answers in float64.

For a longer run, on seeds that have not been tried:

    python -m tests.differential.test_differential FIRST_SEED DRAWS [HOW] [FAMILY ...]

HOW is `bare`, `jit`, `jax` or `float32`. With `jax` the calls are bare, on JAX arrays, and so give
float32 as a traced call does, ten times sooner. With `float32` they work in it, as on a TPU.
A family is a module, such as `signals`, or one of its draws.
"""

import collections
import sys
import time

import jax
import pytest

from estimax._jax import boundary
from tests.differential import beliefs, filters, fits, robust, series, signals
from tests.differential.trial import MOST_SHIFT, verdict
from tests.helpers import slow

DRAWS = [filters.structural, filters.tracking, filters.noise_learning]
DRAWS += [fits.regression, fits.curve, fits.likelihood, fits.bound]
DRAWS += [signals.recursive, signals.fir_filter, signals.prediction, signals.separation]
DRAWS += [signals.deconvolution, robust.huber, robust.mixture, robust.moments]
DRAWS += [beliefs.frequency, beliefs.delay, beliefs.conjugate, beliefs.hierarchy]
DRAWS += [beliefs.smooth_prior, beliefs.bayes_risk]
DRAWS += [series.arima, series.switching, series.particles]
CALLS = {"jit": jax.jit, "jax": lambda run: lambda data: run(jax.device_put(data))}


@pytest.mark.parametrize(
    "draw", [pytest.param(x, marks=[slow] * (x is series.particles)) for x in DRAWS]
)
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 12), marks=slow)])
def test_bare_calls_are_right(draw, seeds):
    verdicts = [verdict(draw, seed) for seed in seeds]
    assert [x for x in verdicts if x.wrong or x.refused] == []


@slow
@pytest.mark.parametrize("draw", DRAWS)
def test_a_traced_call_is_right(draw):
    found = verdict(draw, 0, jax.jit)
    assert not found.wrong and not found.refused


@slow
@pytest.mark.parametrize(
    ("draw", "seed"),
    [(filters.tracking, 300_091), (filters.tracking, 300_095), (fits.likelihood, 310_283)],
)
def test_float32_is_right_far_from_the_origin(draw, seed, without_float64):
    assert verdict(draw, seed).errors.shift < MOST_SHIFT


@slow
@pytest.mark.parametrize(
    ("draw", "seed"), [(beliefs.frequency, 700_610), (beliefs.hierarchy, 701_621)]
)
def test_posteriors_with_faint_ripples_or_a_long_tail(draw, seed):
    found = verdict(draw, seed)
    assert found.status == "OK" and not found.wrong


@slow
def test_a_traced_posterior_draws_more_when_it_must():
    found = verdict(beliefs.hierarchy, 900_666, jax.jit)
    assert found.status == "OK" and not found.wrong


@slow
def test_float32_says_when_a_regressor_has_spoilt_a_slope(without_float64):
    assert not verdict(filters.structural, 300_154).wrong


def report(first, count, how="bare", *families):
    names = lambda draw: {draw.__name__, draw.__module__.split(".")[-1]}
    draws = [draw for draw in DRAWS if not families or names(draw) & set(families)]
    if how == "float32":
        boundary._WITH_FLOAT64 = ()
    tally = collections.defaultdict(collections.Counter)
    for seed in range(first, first + count):
        draw, start = draws[seed % len(draws)], time.perf_counter()
        found = verdict(draw, seed, CALLS.get(how))
        counts = {"wrong": found.wrong, "refused": found.refused, "not ok": found.status != "OK"}
        counts |= {"draws": 1, "seconds": time.perf_counter() - start}
        for name in (draw.__name__, "all"):
            tally[name].update({k: float(x) for k, x in counts.items()})
        if found.wrong or found.refused:
            print("WRONG" if found.wrong else "refused", found, flush=True)
        if seed % (20 if how == "jit" else 200) == 0:
            jax.clear_caches()
    for name, counts in tally.items():
        print(name, {k: round(x) for k, x in counts.items()})
    return not tally["all"]["wrong"] and (how == "float32" or not tally["all"]["refused"])


if __name__ == "__main__":
    sys.exit(not report(int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]))
