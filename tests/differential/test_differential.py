"""Realistic problems, called in the ordinary way, against independent answers in float64.

For a longer run, on seeds that have not been tried:

    python -m tests.differential.test_differential FIRST_SEED DRAWS [HOW] [FAMILY ...]

HOW is `bare`, `jit` or `float32`. With the last, the calls are bare but not widened: a traced
call's arithmetic, ten times sooner.
A family is a module, such as `signals`, or one of its draws.
"""

import collections
import sys

import jax
import pytest

from estimax.results import _precision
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
MOST_REFUSED = 0.02


@pytest.mark.parametrize(
    "draw", [pytest.param(x, marks=[slow] * (x is series.particles)) for x in DRAWS]
)
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 12), marks=slow)])
def test_bare_calls_are_right(draw, seeds):
    verdicts = [verdict(draw, seed) for seed in seeds]
    assert [x for x in verdicts if x.wrong or (x.errors.well_posed and x.status != "OK")] == []


@slow
@pytest.mark.parametrize("draw", DRAWS)
def test_a_traced_call_is_right_or_says_so(draw):
    assert not verdict(draw, 0, jax.jit).wrong


@pytest.fixture
def in_float32(monkeypatch):
    monkeypatch.setattr(_precision, "_WITH_FLOAT64", ())


@slow
@pytest.mark.parametrize(
    ("draw", "seed"),
    [(filters.tracking, 300_091), (filters.tracking, 300_095), (fits.likelihood, 310_283)],
)
def test_float32_is_right_far_from_the_origin(draw, seed, in_float32):
    assert verdict(draw, seed).errors.shift < MOST_SHIFT


@slow
@pytest.mark.parametrize(
    ("draw", "seed"), [(beliefs.frequency, 700_610), (beliefs.hierarchy, 701_621)]
)
def test_posteriors_with_faint_ripples_or_a_long_tail(draw, seed):
    found = verdict(draw, seed)
    assert found.status == "OK" and not found.wrong


@slow
def test_float32_says_when_a_regressor_has_spoilt_a_slope(in_float32):
    assert not verdict(filters.structural, 300_154).wrong


def report(first, count, how="bare", *families):
    names = lambda draw: {draw.__name__, draw.__module__.split(".")[-1]}
    draws = [draw for draw in DRAWS if not families or names(draw) & set(families)]
    traced = how == "jit"
    if how == "float32":
        _precision._WITH_FLOAT64 = ()
    tally = collections.defaultdict(collections.Counter)
    for seed in range(first, first + count):
        draw = draws[seed % len(draws)]
        found = verdict(draw, seed, *[jax.jit] * traced)
        posed, refused = found.errors.well_posed, found.status != "OK"
        counts = {"draws": 1, "wrong": found.wrong, "well posed": posed, "not ok": refused}
        for name in (draw.__name__, "all"):
            tally[name].update(
                {k: int(x) for k, x in (counts | {"both": posed and refused}).items()}
            )
        if found.wrong or (posed and refused):
            print("WRONG" if found.wrong else "refused", found, flush=True)
        if seed % 200 == 0 or (traced and seed % 20 == 0):
            jax.clear_caches()
    for name, counts in tally.items():
        print(name, dict(counts))
    total = tally["all"]
    return not total["wrong"] and (
        how != "bare" or total["both"] <= MOST_REFUSED * total["well posed"]
    )


if __name__ == "__main__":
    sys.exit(not report(int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]))
