"""The method of moments, and its generalisation to more conditions than parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import as_count, as_data, cast, common_dtype, expect_function
from estimax._checks.calls import as_result
from estimax._checks.static import Static
from estimax._linalg.information import Information
from estimax._linalg.small import abs2, eps, mv, norm, or_one
from estimax._types import Data, Matrix, Params, Vector
from estimax.bounds._problem import call_on
from estimax.fit._residuals import conclude, solve_residuals
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._result import announce, void_unless
from estimax.results._status import Status, first_failure, inherited

_REWEIGHTINGS = 4


def method_of_moments(
    conditions: Callable[[Params, Array], Any], data: Data, start: Params, *, max_steps: int = 2000
) -> Estimate:
    """Solve E[g(θ, x)] = 0 in the sample, with the asymptotic covariance (Gᵀ S⁻¹ G)⁻¹ / N.

    With more conditions than parameters, they are weighted by S⁻¹, their inverse covariance,
    which is re-estimated three times (iterated GMM). `rss` is then Hansen's J statistic.

    Args:
        conditions: g(params, x) for one observation x: a scalar or a vector with mean zero.
        data: Independent observations along the first axis. Those with a NaN are left out.
        start: As in `mle`.
        max_steps: The limit on iterations of each fit.

    >>> fit = ex.method_of_moments(lambda v, x: x**2 - v, [-1, 1, -3, 3], 1.0)
    >>> print(f"{fit.value:.3f} ± {fit.std:.3f}")
    5.000 ± 2.000
    """
    expect_function("conditions", conditions, "of the parameters and one observation")
    x, layout = as_data("data", data), Layout.of(start, "start")
    if x.ndim == 0:
        raise ValueError("data is a scalar; expected observations along a first axis.")
    first = as_result("conditions", call_on(conditions, layout, "start", x[0]))
    if first.size < len(layout.names) or jnp.iscomplexobj(first):
        raise ValueError(
            f"conditions returns {first.size} {first.dtype} value(s); expected at least "
            f"{len(layout.names)} real ones, one for each free parameter."
        )
    layout, x = cast((layout, x), common_dtype(layout, x))
    return announce(_moments(Static(conditions), x, layout, as_count("max_steps", max_steps)))


@jax.jit(static_argnames="max_steps")
def _moments(conditions: Static, x: Array, layout: Layout, max_steps: int) -> Estimate:
    valid = layout.valid & ~jnp.isinf(x).any()
    seen = jnp.isfinite(x).reshape(len(x), -1).all(1)
    x = jnp.where(seen.reshape(-1, *(1 for _ in x.shape[1:])), x, x[jnp.argmax(seen)][None])
    count = or_one(seen.sum().astype(x.dtype))

    def table(flat: Vector) -> Matrix:
        row = lambda x: jnp.asarray(conditions(layout.unpack(flat), x), flat.dtype).reshape(-1)
        return jnp.where(seen[:, None], jax.vmap(row)(x), 0)

    def weighted(flat: Vector) -> tuple[Callable[[Vector], Vector], Array]:
        """The residual under the weights at `flat`, and its rounding error."""
        g = table(flat)
        inverse = Information(
            jnp.where(seen[:, None], g - g.sum(0)[None] / count, 0), True
        ).invert()
        rounding = eps(g) * norm(mv(jnp.abs(inverse.root.T), jnp.abs(g).sum(0)))
        return lambda flat: mv(inverse.root.T, table(flat).sum(0)), rounding

    def stage(flat: Vector, _: None) -> tuple[Vector, Any]:
        residual, rounding = weighted(flat)
        search = solve_residuals(
            residual, layout, flat, method="lm", max_steps=max_steps, rounding=rounding, dof=None
        )
        return layout.decode(search.u), search

    end, trail = lax.scan(stage, layout.flat, length=_REWEIGHTINGS)
    search = jax.tree.map(lambda x: x[-1], trail)
    residual = weighted(end)[0]
    flat, inverse, status = conclude(residual, layout, search, 1.0)
    rss = abs2(residual(flat)).sum()
    # Just as many conditions as parameters must be met exactly, unless a limit prevents it.
    unmet = (len(residual(flat)) == len(flat)) & (rss > 1e-2) & ~(search.edge > 0).any()
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~seen.any(), Status.NO_DATA),
        inherited(status),
        (unmet, Status.STALLED),
    )
    return layout.estimate(
        void_unless(valid, flat), inverse, status, search.edge > 0, rss=rss, steps=trail.steps.sum()
    )
