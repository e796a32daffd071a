"""The posterior for any prior and likelihood."""

from typing import Any

import numpy as np

from estimax._checks.arrays import all_finite, as_count, as_data, checked, expect_shape, one_of
from estimax._jax.lanes import SAMPLING, divisible
from estimax._jax.namespace import is_certain, xp
from estimax._jax.programs import folded, staged
from estimax._jax.trees import is_traced
from estimax._linalg.small import diagonal, eps, held_eps, matmul, or_one, safe_sqrt
from estimax._types import Data, Key, Model, Params
from estimax.bayes import _importance, _nuts, _quadrature
from estimax.bayes._marginals import Integral, quantiles
from estimax.bayes._modes import Modes, find_modes, most_probable
from estimax.bayes._result import Posterior
from estimax.bayes._target import Range, Target
from estimax.bounds._problem import Problem, optional_key
from estimax.distributions._prior import Prior
from estimax.params._layout import Layout
from estimax.results._precision import precisely
from estimax.results._result import void_unless
from estimax.results._rounding import MOST_CHANGE, MOST_SHIFT, displacement
from estimax.results._status import Status, first_failure

_DRAWS = {"importance": 20_000, "nuts": 4000}
_MOST_NODES, _MOST_ALONG_AN_AXIS, _MOST_DRAWS = 2**23, 2**17, 320_000
_NODES_PER_MODE = 24  # of one parameter: fewer are not worth trying
_FIRST_LINE = 256  # nodes with which to scan each of several parameters


@precisely
def posterior(
    model: Model,
    prior: Any,
    data: Data,
    *,
    support: Any = None,
    key: Key | None = None,
    method: str = "auto",
    points: int | None = None,
) -> Posterior:
    """p(θ | data) ∝ p(data | θ) p(θ): its mean, median, mode, covariance and evidence.

    It finds the mass itself: it scans the prior's range as finely as the likelihood's ripples
    demand, and climbs every peak that matters. If that is out of reach, the result is `INACCURATE`
    and its `error` infinite. The estimates are
    differentiable in the prior's parameters and in the data.

    Args:
        model: A function from parameters to a distribution, as in `mle`.
        prior: A distribution, `Flat`, or a pytree of independent ones shaped like the parameters.
        data: Real observations. NaN marks a missing entry.
        support: (low, high) for every parameter, or a pytree of such pairs. It is taken from the
            prior where that declares one. The prior is not renormalised.
        key: For the sampling methods.
        method: "quadrature" (up to three parameters), "importance" (weighted draws from a fitted
            mixture) or "nuts" (needs BlackJAX). "auto" takes the first that applies.
        points: Nodes along each axis, or the number of draws. A default that proves too
            small is raised, but not under NUTS, nor for a traced grid of several parameters.

    >>> post = ex.bayes.posterior(ex.Exponential, ex.Exponential(1.0), 1.0)
    >>> print(f"{post.mean:.4f} {post.median:.4f} {post.mode:.4f}")
    1.0000 0.8392 0.5000
    """
    belief = Prior.of(prior, as_data("data", data))
    p, key = len(belief.layout.names), optional_key(key)
    if one_of("method", method, ("auto", "quadrature", "importance", "nuts")) == "auto":
        method = "quadrature" if p <= 3 else "importance"
    if method == "quadrature" and p > 3:
        raise ValueError(f'method="quadrature" handles up to three parameters; prior has {p}.')
    if method != "quadrature" and key is None:
        raise ValueError(f"key is needed to sample {p} parameters. Pass key=jax.random.key(0).")
    span, typical = _range(belief, None if support is None else _as_support(support, belief.layout))
    if not is_traced(span) and not np.all(np.asarray(span.low) < np.asarray(span.high)):
        raise ValueError(
            f"support leaves no room: it runs from {span.low} to {span.high}, with the prior's."
        )
    # Padding spares a program for each length of the data, but a larger grid cannot afford it.
    problem = Problem.with_data(model, data, typical, "prior", padded=p == 1)
    points = None if points is None else as_count("points", points, 16)
    return _posterior(Target(problem, belief, span), key, method, points)


@folded
def _range(prior: Prior, support: list[tuple[Any, Any]] | None) -> tuple[Range, Params]:
    """Also gives parameters inside it, any of which serve to check the model against the data."""
    low, high = prior.limits()
    if support is not None:
        shapes = [leaf.value.shape for leaf in prior.layout.leaves]
        given_low, given_high = (
            xp.concatenate(
                [xp.full(*pair, low.dtype).ravel() for pair in zip(shapes, ends, strict=True)]
            )
            for ends in zip(*support, strict=True)
        )
        low, high = xp.maximum(low, given_low), xp.minimum(high, given_high)
    span = Range(low, high)
    return span, prior.layout.unpack(span.value(xp.full_like(low, 0.5)))


def _as_support(support: Any, layout: Layout) -> list[tuple[Any, Any]]:
    """The ends for each leaf."""
    is_pair = lambda x: (
        isinstance(x, tuple | list) and len(x) == 2 and not isinstance(x[0], tuple | dict)
    )
    wanted = (
        "support must be (low, high), or a pytree like the prior with a pair or None for each leaf."
    )
    try:
        pairs = (
            [support] * len(layout.leaves)
            if is_pair(support)
            else layout.structure.flatten_up_to(support)
        )
    except ValueError as error:
        raise ValueError(wanted) from error
    if not all(pair is None or is_pair(pair) for pair in pairs):
        raise ValueError(wanted)

    def ends(leaf: Any, pair: Any) -> tuple[Any, Any]:
        given = zip(pair or (None, None), (-np.inf, np.inf), strict=True)
        low, high = (checked("support", far if x is None else x, infinite=True) for x, far in given)
        for end in (low, high):
            expect_shape("support", end, (), leaf.value.shape)
        return low, high

    return list(map(ends, layout.leaves, pairs))


def _integrate(
    target: Target, modes: Modes, key: Any, method: str, points: int, fixed: bool
) -> Integral:
    """Unless the `points` are `fixed`, it takes more until they are enough."""
    p = modes.centre.shape[1]
    if method == "nuts":
        return _nuts.integrate(target, modes, key, points)
    if method == "importance":
        batches = min(_MOST_DRAWS, target.affordable // 8) // points
        return _importance.integrate(target, modes, key, points, 1 if fixed else batches)
    if modes.crowd is not None and not fixed:
        room = _quadrature.room_for_a_crowd(int(target.problem.size))
        return _quadrature.integrate(target, modes, points, room)
    if fixed or not is_certain(lambda: modes.real[0] and modes.missed < MOST_CHANGE):
        return _quadrature.integrate(target, modes, points)
    most = min(min(_MOST_NODES, 4 * target.affordable // p) ** (1 / p), _MOST_ALONG_AN_AXIS)
    while p == 1 and points < _NODES_PER_MODE * len(modes.real) and 2 * points <= most:
        points *= 2
    while True:
        found, points = _quadrature.integrate(target, modes, points), 2 * points
        hopeless = found.diverges[:2].any() or np.isinf(found.error)
        if not found.inaccurate or hopeless or points > most:
            return found


@staged
@divisible(SAMPLING)
def _posterior(target: Target, key: Any, method: str, points: int | None) -> Posterior:
    data, span, p = target.problem.data, target.range, len(target.range.low)
    valid = target.prior.valid & ~xp.isinf(data).any() & (span.low < span.high).all()
    target = target._with(problem=target.problem._with(data=xp.where(xp.isinf(data), xp.nan, data)))
    count = points or _DRAWS.get(method) or _quadrature.default_points(p, int(target.problem.size))
    line = count if p == 1 and method == "quadrature" else 0
    modes = find_modes(target, max(line, _FIRST_LINE))
    integral = _integrate(target, modes, key, method, count, points is not None)
    weights, layout = integral.weights, target.prior.layout
    heaviest = integral.points[xp.argmax(weights)]
    thetas = span.value(xp.where(weights[:, None] > 0, integral.points, heaviest[None]))
    anchor = xp.stop_gradient(span.value(heaviest))
    mean = anchor + matmul(weights, thetas - anchor[None])
    cov = matmul((thetas - mean[None]).T * weights[None], thetas - mean[None])
    median, std = span.value(quantiles(integral.marginals, 0.5)), safe_sqrt(diagonal(cov))
    rounding = eps(mean) * xp.abs(xp.stop_gradient(integral.log_evidence))
    rounding = xp.where(xp.isnan(rounding), 0, rounding)
    moved = xp.stop_gradient(
        xp.where(std > 0, xp.maximum(displacement(mean), 0) / or_one(std), xp.inf)
    ).max()
    spoilt = ~(integral.missed < MOST_CHANGE / 2) | (xp.maximum(rounding, moved) > MOST_SHIFT)
    improper, meanless, unbounded = integral.diverges
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (xp.isnan(data).all(), Status.NO_DATA),
        (~modes.real[0], Status.NON_FINITE),
        (improper.any(), Status.IMPROPER),
        (meanless.any(), Status.NO_MEAN),
        (integral.inaccurate | spoilt | ~all_finite(mean, median), Status.INACCURATE),
    )
    mean = xp.where(meanless, xp.nan, mean)
    cov = xp.where(unbounded[:, None] & unbounded[None], xp.inf, cov)
    exists = valid & modes.real[0] & ~improper.any()
    mode, std = most_probable(target, modes), safe_sqrt(diagonal(cov))
    summaries = {"mean": mean, "median": median, "mode": mode, "std": std}
    fields = {name: layout.unpack(flat) for name, flat in summaries.items()}
    fields |= {
        "cov": cov,
        "log_evidence": integral.log_evidence,
        "_marginals": integral.marginals,
        "_weights": weights,
    }
    return Posterior(
        status=status,
        names=layout.names,
        error=integral.error + integral.missed + rounding + moved + 16 * held_eps(mean),
        ess=integral.ess,
        _layout=layout,
        _range=target.range,
        _points=thetas,
        **void_unless(exists, fields),
    )
