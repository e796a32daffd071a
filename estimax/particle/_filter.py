"""The particle filter."""

from typing import Any

from jax import Array

from estimax._checks.arrays import as_count, as_key, as_threefry
from estimax._jax.lanes import SAMPLING, divisible
from estimax._jax.programs import staged
from estimax._types import Data, Key
from estimax.kalman._kinds.base import Dynamic, check_model
from estimax.kalman._labels import labelled
from estimax.particle._forward import run
from estimax.particle._kernels import kernel_of, refuse_improper
from estimax.particle._results import Filtered, verdict
from estimax.results._precision import precisely
from estimax.results._result import void_unless


@labelled
@precisely
def filter(model: Dynamic, y: Data, *, key: Key, particles: int = 1000) -> Filtered:
    """The distribution of each state given the observations up to it, by a bootstrap filter.

    It resamples systematically when the effective sample size falls below half. Memory does not
    grow with the record. Derivatives tend to the true ones as `particles` grows, for discrete
    states too; they are not those of one key's value, which jumps.

    Args:
        model: A `MarkovModel`, or any state-space model with a proper prior and a regular R.
        y: (T, m) observations, or (T,) for one channel. NaN marks a missing entry.
        key: A JAX random key.
        particles: Monte Carlo errors fall as its square root.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1, m0=0, P0=1)
    >>> result = ex.particle.filter(walk, [2, 1], key=jax.random.key(0), particles=10_000)
    >>> print(result.mean.round(1).ravel())
    [1. 1.]
    """
    return _filter(*accept(model, y, key, particles))


def accept(model: Any, y: Data, key: Key, particles: int) -> tuple[Dynamic, Array, Key, int]:
    """The arguments, checked against each other and ready for a program."""
    check_model(model, Dynamic, particles=True)
    model._each(refuse_improper)
    y = model._accept("y", y)
    return model._traced(y), y, as_threefry(as_key(key)), as_count("particles", particles, 2)


@staged
@divisible(SAMPLING)
def _filter(model: Dynamic, y: Array, key: Key, count: int) -> Filtered:
    kernel, y, status = kernel_of(model, y)
    found = run(kernel, y, key, count, ("log_likelihood", "ess", "moments"))
    terms, ess, (mean, cov, modes), *_ = found.rows
    fields = kernel.space.unpack(mean), cov, ess, terms.sum(), terms, modes
    judged = verdict(status, kernel, y, found, mean, cov, ess)
    return Filtered(judged, *void_unless(status == 0, fields))
