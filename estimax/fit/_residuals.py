"""Minimise a sum of squares and attach its errors: the core of curve fits and moment methods."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from estimax._checks.arrays import all_finite
from estimax._linalg.columns import slopes
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import abs2, or_one
from estimax._types import Integer, Scalar, Vector
from estimax.fit._likelihood import minimise
from estimax.fit._loop import Search, chart, implicitly, with_edges
from estimax.fit._marquardt import marquardt
from estimax.params._layout import Layout
from estimax.results._status import Status, first_failure, inherited

Residual = Callable[[Vector], Vector]


def solve_residuals(
    residual: Residual,
    layout: Layout,
    start: Vector,
    *,
    method: str,
    max_steps: int,
    rounding: Scalar,
    dof: Scalar | None,
) -> Search:
    """Minimise |residual|². Its entries have unit variance, or one estimated with `dof`."""
    rounding = lax.stop_gradient(rounding)
    loss = lambda flat: abs2(residual(flat)).sum() / 2

    def unit(value: Scalar) -> Any:
        if dof is None:
            return 1
        return jnp.maximum(
            2 * value / jnp.maximum(dof, 1), rounding**2 + jnp.finfo(value.dtype).tiny
        )

    if method == "newton":
        size = jax.eval_shape(residual, start).size
        return minimise(loss, layout, start, terms=size, max_steps=max_steps, unit=unit).search
    solve = lambda u: marquardt(
        residual,
        layout,
        u,
        max_steps=max_steps,
        rounding=rounding,
        unit=unit,
        damped=method == "lm",
    )
    return implicitly(lambda u: loss(layout.decode(u)), solve, layout.encode(start))


def conclude(
    residual: Residual, layout: Layout, search: Search, variance: Scalar | float
) -> tuple[Vector, Inverse, Integer]:
    """The free scalars, their Gauss-Newton covariance before any scale estimate, and the status.

    `variance` is that of the residuals.
    """
    scalars, zero = chart(layout, search.u, search.edge), jnp.zeros_like(search.u)
    jacobian = jnp.stack(slopes(lambda z: residual(scalars(z)), zero)[1], 1)
    finite = all_finite(jacobian.sum())
    information = Information(jnp.where(finite, jacobian, 0), factored=True)
    if layout.restricted:
        # The errors of parameters on a limit are reckoned in units of log-likelihood.
        level = jnp.sqrt(or_one(jnp.asarray(variance, zero.dtype)))
        edged = with_edges(information._replace(values=information.values / level), search.edge)
        inverse = (
            edged._replace(values=edged.values * level).invert().mapped(jax.jacfwd(scalars)(zero))
        )
    else:
        inverse = information.invert()
    status = first_failure(
        inherited(search.status),
        (~finite, Status.NON_FINITE),
        (inverse.singular, Status.UNIDENTIFIABLE),
    )
    return scalars(zero), inverse, status
