"""The posterior for any prior and likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._checks.arrays import all_finite, as_array, as_count, as_data, expect_shape, one_of
from estimax._jax.programs import compiled
from estimax._jax.trees import is_traced
from estimax._linalg.small import diagonal, eps, matmul, safe_sqrt
from estimax._types import Data, Key, Model, Vector
from estimax.bayes import _quadrature, _sampling
from estimax.bayes._marginals import quantile
from estimax.bayes._modes import find_modes, most_probable
from estimax.bayes._result import Posterior
from estimax.bayes._target import Range, Target
from estimax.bounds._problem import Problem, optional_key
from estimax.distributions._prior import Prior
from estimax.params._layout import Layout
from estimax.results._result import announce, void_unless
from estimax.results._status import Status, first_failure

_MOST_NODES = 2**23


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

    It finds the mass itself, by climbing from many draws from the prior, and integrates around up
    to four modes. The estimates are differentiable in the prior's parameters and in the data.

    Args:
        model: A function from parameters to a distribution, as in `mle`.
        prior: A distribution, `Flat`, or a pytree of independent ones shaped like the parameters.
        data: Real observations. NaN marks a missing entry.
        support: (low, high) for every parameter, or a pytree of such pairs. It is taken from the
            prior where that declares one. The prior is not renormalised.
        key: For the sampling methods.
        method: "quadrature" (up to three parameters), "importance" (Laplace's approximation with
            importance weights) or "nuts" (needs BlackJAX). "auto" takes the first that applies.
        points: Nodes along each axis, or the number of draws. Outside a trace, a default grid
            that proves too coarse is refined.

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
    span = _range(belief, support)
    # Any parameter inside the range serves to check the model against the data.
    typical = belief.layout.unpack(span.value(jnp.full_like(span.low, 0.5)))
    target = Target(Problem.with_data(model, data, typical, "prior"), belief, span)
    if points is not None:
        return announce(_posterior(target, key, method, as_count("points", points, 16)))
    if method != "quadrature":
        return announce(_posterior(target, key, method, 4000 if method == "nuts" else 20_000))
    points = _quadrature.default_points(p, target.problem.data.size)
    result = _posterior(target, None, method, points)
    for factor in (2, 4):
        if (
            is_traced(result)
            or result.status != Status.INACCURATE
            or (factor * points) ** p > _MOST_NODES
        ):
            break
        result = _posterior(target, None, method, factor * points)
    return announce(result)


def _range(prior: Prior, support: Any) -> Range:
    low, high = prior.limits()
    if support is not None:
        given_low, given_high = _as_support(support, prior.layout)
        low, high = jnp.maximum(low, given_low), jnp.minimum(high, given_high)
    if not is_traced((low, high)) and not np.all(np.asarray(low) < np.asarray(high)):
        raise ValueError(f"support leaves no room: it runs from {low} to {high}, with the prior's.")
    return Range(low, high)


def _as_support(support: Any, layout: Layout) -> tuple[Vector, Vector]:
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

    def ends(side: int, default: float) -> Vector:
        pieces = []
        for leaf, pair in zip(layout.leaves, pairs, strict=True):
            end = as_array(
                "support",
                default if pair is None or pair[side] is None else pair[side],
                infinite=True,
            )
            expect_shape("support", end, (), leaf.value.shape)
            pieces.append(
                jnp.broadcast_to(end, leaf.value.shape).astype(leaf.value.dtype).reshape(-1)
            )
        return jnp.concatenate(pieces)

    return ends(0, -np.inf), ends(1, np.inf)


@compiled
def _posterior(target: Target, key: Any, method: str, points: int) -> Posterior:
    data = target.problem.data
    valid = (
        target.prior.valid & ~jnp.isinf(data).any() & (target.range.low < target.range.high).all()
    )
    target = Target(
        Problem(
            target.problem.model, target.problem.layout, jnp.where(jnp.isinf(data), jnp.nan, data)
        ),
        target.prior,
        target.range,
    )
    modes = find_modes(target)
    if method == "quadrature":
        integral = _quadrature.integrate(target, modes, points)
    else:
        integral = (_sampling.nuts if method == "nuts" else _sampling.importance)(
            target, modes, key, points
        )
    weights, layout = integral.weights, target.prior.layout
    heaviest = integral.points[jnp.argmax(weights)]
    thetas = jax.vmap(target.range.value)(
        jnp.where(weights[:, None] > 0, integral.points, heaviest[None])
    )
    anchor = lax.stop_gradient(target.range.value(heaviest))
    mean = anchor + matmul(weights, thetas - anchor[None])
    cov = matmul((thetas - mean[None]).T * weights[None], thetas - mean[None])
    median = target.range.value(
        jax.vmap(quantile, (0, None))(integral.marginals, jnp.asarray(0.5, mean.dtype))
    )
    improper, meanless, unbounded = integral.diverges
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (jnp.isnan(data).all(), Status.NO_DATA),
        (~modes.real[0], Status.NON_FINITE),
        (improper.any(), Status.IMPROPER),
        (meanless.any(), Status.NO_MEAN),
        (integral.inaccurate | ~all_finite(mean, median), Status.INACCURATE),
    )
    mean = jnp.where(meanless, jnp.nan, mean)
    cov = jnp.where(unbounded[:, None] & unbounded[None], jnp.inf, cov)
    exists: Array = valid & modes.real[0] & ~improper.any()
    summaries = {
        "mean": mean,
        "median": median,
        "mode": most_probable(target, modes),
        "std": safe_sqrt(diagonal(cov)),
    }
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
        error=integral.error + 16 * eps(mean),
        ess=integral.ess,
        _layout=layout,
        _range=target.range,
        _points=thetas,
        **void_unless(exists, fields),
    )
