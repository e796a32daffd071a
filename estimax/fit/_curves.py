"""Nonlinear least squares."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import (
    as_count,
    as_data,
    cast,
    common_dtype,
    expect_function,
    expect_shape,
    one_of,
)
from estimax._checks.calls import as_result
from estimax._checks.covariance import as_covariance, is_covariance, or_identity
from estimax._checks.static import Static
from estimax._linalg.noise import whitener
from estimax._linalg.small import abs2, eps, norm, or_one
from estimax._types import Data, Matrix, Params, Scalar, Vector
from estimax.bounds._problem import call_on
from estimax.fit._losses import LOSSES, huber_rss, robust_std, soften
from estimax.fit._residuals import conclude, solve_residuals
from estimax.fit._starts import best_fit, grid_axes, other_starts
from estimax.linear._least_squares import estimate_scale
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._result import announce, void_unless
from estimax.results._status import Status, first_failure, inherited

_RESCALINGS = 8


class _Curve(eqx.Module):
    signal: Static
    layout: Layout
    y: Array
    noise: Array | None
    loss_scale: Scalar | None
    method: str = eqx.field(static=True)
    loss: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)


def nonlinear_least_squares(
    signal: Callable[[Params], Any],
    y: Data,
    start: Params,
    *,
    noise: Data = None,
    method: str = "lm",
    loss: str = "linear",
    loss_scale: Data = None,
    max_steps: int = 2000,
    starts: Sequence[Params] | None = None,
    grid: Mapping[str, Data] | None = None,
) -> Estimate:
    """Minimise |y - signal(params)|², weighted by the noise. The covariance is σ² (Jᴴ J)⁻¹.

    The result is differentiated implicitly, in the data and in anything `signal` closes over.

    Args:
        signal: Predicts y from the parameters.
        y: Real or complex data of any shape. NaN marks a missing entry.
        start: A pytree of real values. Wrap leaves in `Positive`, `Bounded` or `Fixed`.
        noise: The known covariance of the flattened y. Without it, the level is estimated.
        method: "lm" (Levenberg-Marquardt), "gauss_newton" or "newton".
        loss: "linear", or the robust "huber", "soft_l1" or "cauchy".
        loss_scale: The residual, in standard deviations if `noise` is given, at which a robust
            loss bends. By default it is set for 95% efficiency in Gaussian noise, from the median
            absolute residual if the noise is unknown.
        max_steps: The limit on iterations.
        starts: More starts, as in `mle`; likewise `grid`.

    >>> t = jnp.arange(5.0)
    >>> decay = lambda p: p["a"] * jnp.exp(-p["k"] * t)
    >>> fit = ex.nonlinear_least_squares(decay, [2, 1, 0.5, 0.25, 0.125], {"a": 1, "k": 1})
    >>> print(f"{fit.value['k']:.4f}")
    0.6931
    """
    expect_function("signal", signal, "from parameters to a prediction of y")
    y, layout = as_data("y", y, allow_complex=True), Layout.of(start, "start")
    predicted = as_result("signal", call_on(signal, layout, "start"))
    expect_shape("The result of signal", predicted, y.shape, (), why=", like y")
    if noise is not None:
        noise = as_covariance("noise", noise, y.size, definite=True, allow_complex=True)
    if loss_scale is not None:
        loss_scale = as_covariance("loss_scale", loss_scale, definite=True)
        expect_shape("loss_scale", loss_scale, ())
    dtype = common_dtype(y, layout, noise, 1j if jnp.iscomplexobj(predicted) else 1.0)
    layout, loss_scale = cast((layout, loss_scale), jnp.finfo(dtype).dtype)
    y, noise = cast((y, noise), dtype)
    curve = _Curve(
        Static(signal),
        layout,
        y,
        noise,
        loss_scale,
        one_of("method", method, ("lm", "gauss_newton", "newton")),
        one_of("loss", loss, ("linear", *LOSSES)),
        as_count("max_steps", max_steps),
    )
    return announce(_fit_curve(curve, other_starts(layout, starts), grid_axes(layout, grid)))


def _as_real(x: Vector) -> Vector:
    """Real and imaginary parts, scaled so that circular unit noise stays unit noise."""
    return 2**0.5 * jnp.concatenate([x.real, x.imag]) if jnp.iscomplexobj(x) else x


@jax.jit
def _fit_curve(curve: _Curve, others: Matrix | None, axes: dict[int, Array] | None) -> Estimate:
    layout, y, known = curve.layout, curve.y.reshape(-1), curve.noise is not None
    seen, valid = jnp.isfinite(y), layout.valid & ~jnp.isinf(y).any()
    noise = jnp.ones((), y.dtype)
    if curve.noise is not None:
        valid &= is_covariance(curve.noise, definite=True)
        noise = or_identity(curve.noise, valid)
    if curve.loss_scale is not None:
        valid &= curve.loss_scale > 0
    white = whitener(noise, seen).apply if known else lambda x: jnp.where(seen, x, 0)
    y = jnp.where(seen, y, 0)
    parts = 2 if jnp.iscomplexobj(y) else 1
    observed = jnp.tile(seen, parts)
    count = observed.sum(dtype=jnp.int32).astype(layout.flat.dtype)
    spare = count - len(layout.flat)
    rounding = eps(y) * norm(_as_real(white(y)))

    def residual(flat: Vector) -> Vector:
        predicted = jnp.asarray(curve.signal(layout.unpack(flat)), y.dtype)
        return _as_real(white(predicted.reshape(-1) - y))

    def solve(function: Callable[[Vector], Vector], start: Vector) -> Any:
        return solve_residuals(
            function,
            layout,
            start,
            method=curve.method,
            max_steps=curve.max_steps,
            rounding=rounding,
            dof=None if known else spare,
        )

    def robust_stage(flat: Vector, _: None) -> tuple[Vector, Any]:
        width = curve.loss_scale
        if width is None:
            std = (
                1 if known else or_one(jnp.maximum(robust_std(residual(flat), observed), rounding))
            )
            width = jnp.asarray(LOSSES[curve.loss][1] * std, flat.dtype)
        search = solve(lambda flat: soften(curve.loss, residual(flat), width), flat)
        return layout.decode(search.u), (search, width)

    def fit(start: Vector) -> Estimate:
        if curve.loss == "linear":
            search = solve(residual, start)
            rss = spread = abs2(residual(layout.decode(search.u))).sum()
        else:
            stages = 1 if known or curve.loss_scale is not None else _RESCALINGS
            end, trail = lax.scan(robust_stage, start, length=stages)
            search, width = jax.tree.map(lambda x: x[-1], trail)
            search = search._replace(steps=trail[0].steps.sum())
            rss = abs2(soften(curve.loss, residual(end), width)).sum()
            spread = huber_rss(curve.loss, residual(end), observed, width)
        scaled = not known or curve.loss != "linear"
        flat, inverse, status = conclude(
            residual, layout, search, 1.0 if known else rss / or_one(spare)
        )
        dof = count - inverse.rank.astype(count.dtype)
        status = first_failure(
            (~valid, Status.INVALID_INPUT),
            (~seen.any(), Status.NO_DATA),
            inherited(status),
            ((dof <= 0) & scaled, Status.NO_DEGREES_OF_FREEDOM),
        )
        return layout.estimate(
            void_unless(valid, flat),
            estimate_scale(inverse, spread, dof) if scaled else inverse,
            status,
            search.edge > 0,
            rss=rss / parts,
            steps=search.steps,
            dof=dof if scaled else None,
        )

    return best_fit(fit, lambda flat: abs2(residual(flat)).sum(), layout.flat, others, axes)
