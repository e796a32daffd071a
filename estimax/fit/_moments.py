"""The method of moments, and its generalisation to more conditions than parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import as_count, as_data, expect_function
from estimax._checks.calls import as_result, trace_model
from estimax._jax import loops
from estimax._jax.lanes import SEARCHING, divisible
from estimax._jax.namespace import xp
from estimax._jax.padding import padded
from estimax._jax.programs import compiled_on_host, settled, staged
from estimax._jax.tracing import Traced
from estimax._jax.trees import common_dtype
from estimax._linalg.information import Information
from estimax._linalg.small import abs2, eps, mv, norm, or_one
from estimax._types import Data, Mask, Matrix, Params, Scalar, Vector
from estimax.bounds._problem import call_on
from estimax.fit._loop import Search
from estimax.fit._objective import Chart
from estimax.fit._residuals import conclude, solve_residuals
from estimax.fit._squares import Squares
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._precision import precisely
from estimax.results._result import void_unless
from estimax.results._rounding import is_displaced
from estimax.results._status import Status, first_failure, inherited

_REWEIGHTINGS = 4
_UNMET = 1e-2  # a J statistic above this is no rounding error


@precisely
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
    layout, x = settled((layout, x), common_dtype(layout, x))
    row = lambda *args: as_result("conditions", call_on(conditions, "start", *args))
    traced = trace_model(row, layout.plain, jax.ShapeDtypeStruct(x.shape[1:], x.dtype))
    first = traced.output
    if first.size < len(layout.names) or jnp.iscomplexobj(first):
        raise ValueError(
            f"conditions returns {first.size} {first.dtype} value(s); expected at least "
            f"{len(layout.names)} real ones, one for each free parameter."
        )
    return _moments(traced, x, layout, as_count("max_steps", max_steps))


class _Conditions(Squares):
    """The sums of the conditions over the sample, whitened by `weights` (Hansen, 1982)."""

    conditions: Traced
    x: Array
    seen: Mask
    weights: Matrix | None

    @property
    def size(self) -> int:
        return self.conditions.output.size

    @compiled_on_host
    def table(self, flat: Vector) -> Matrix:
        row = lambda x: self.conditions(self.layout.unpack(flat), x).astype(flat.dtype).reshape(-1)
        return xp.where(self.seen[:, None], jax.vmap(row)(self.x), 0)

    def residual(self, flat: Vector) -> Vector:
        return mv(self.weights, self.table(flat).sum(0))  # type: ignore[arg-type]

    def weighted(self, flat: Vector) -> tuple["_Conditions", Scalar]:
        """With the weights at `flat`, and the rounding error of its residual."""
        g, count = self.table(flat), or_one(self.seen.sum().astype(flat.dtype))
        centred = xp.where(self.seen[:, None], g - g.sum(0)[None] / count, 0)
        weights = Information(centred, factored=True).invert().root.T
        rounding = eps(g) * norm(mv(xp.abs(weights), xp.abs(g).sum(0)))
        return self._with(weights=weights), xp.stop_gradient(rounding)


@staged
@divisible(SEARCHING)
def _moments(conditions: Traced, x: Array, layout: Layout, max_steps: int) -> Estimate:
    valid = layout.valid & ~xp.isinf(x).any()
    x = padded(x, x[0].size)[0]
    seen = xp.isfinite(x).reshape(len(x), -1).all(1)
    x = xp.where(seen.reshape(-1, *(1 for _ in x.shape[1:])), x, x[xp.argmax(seen)][None])
    sample = _Conditions(layout, conditions, x, seen, None)

    def reweigh(flat: Vector) -> tuple[Vector, Search]:
        squares, rounding = sample.weighted(flat)
        search = solve_residuals(
            squares, flat, method="lm", max_steps=max_steps, rounding=rounding, dof=1, noise=1.0
        )
        return layout.decode(search.u), search

    end, trail = loops.repeat(reweigh, layout.flat, _REWEIGHTINGS)
    search = jax.tree.map(lambda x: x[-1], trail)
    chart = Chart(layout, search.u, search.edge)
    at = sample.weighted(end)[0].linearised(chart)
    residual = at.residual
    inverse, status = conclude(at, chart, search.status, 1.0)
    rss = abs2(residual).sum()
    # Just as many conditions as parameters must be met exactly, unless a limit prevents it.
    unmet = (len(residual) == len(end)) & (rss > _UNMET) & ~chart.on_edge.any()
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~seen.any(), Status.NO_DATA),
        (unmet & (search.status == Status.UNIDENTIFIABLE), Status.STALLED),
        inherited(status),
        (unmet, Status.STALLED),
        (is_displaced(end, inverse.std), Status.INACCURATE),
    )
    steps = trail.steps.sum(dtype=np.int32)
    return layout.estimate(
        void_unless(valid, end), inverse, status, chart.on_edge, rss=rss, steps=steps
    )
