"""The backward recursion of disturbance smoothing (de Jong; Durbin and Koopman).

r and N are the gradient and the curvature of the log-likelihood of the later observations with
respect to a state's mean. The score and the smoothed states both follow from them, and no
covariance is inverted.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from estimax._linalg import windows
from estimax._linalg.conditioning import Gain
from estimax._linalg.small import adjoint, eye, mm, sandwich, symmetric
from estimax._types import Matrix
from estimax.kalman._system import Step, System

Adjoint = tuple[Matrix, Matrix]
"""r, with a column for each data set that shares the gains, and N."""


def pullback(gain: Gain, H: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """For one update: I - K H, the information Hᵀ S⁻¹ H, and the map from surprises to Hᵀ S⁻¹ v."""
    unmixed = mm(gain.unmix, H)
    weighted = adjoint(unmixed * gain.precision[:, None])
    kept = eye(H.shape[1], unmixed) - mm(adjoint(gain.state), unmixed)
    return kept, mm(weighted, unmixed), weighted


def _element(gain: Gain, surprise: Matrix, now: Step) -> tuple[Matrix, Matrix, Matrix]:
    kept, information, weighted = pullback(gain, now.H)
    return adjoint(mm(now.F, kept)), mm(weighted, surprise), information


def _apply(element: tuple[Matrix, Matrix, Matrix], later: Adjoint) -> Adjoint:
    back, r, N = element
    return r + mm(back, later[0]), symmetric(N + sandwich(back, later[1]))


def sweep_back(
    system: System,
    gains: Gain,
    surprises: Matrix,
    visit: Callable[[Step, Gain, Matrix, Adjoint, Any], tuple[Any, Any]],
    extra: Any = None,
    *,
    how: str,
) -> tuple[Adjoint, Any, Any]:
    """Run from the last step to the first.

    `visit` sees each step, its gain, its surprises, (r, N) for the next predicted state and its
    row of `extra`. It returns values to sum and values to stack, which are returned after
    (r, N) for the first state. `how` is "parallel", "differentiable" or "tuned".
    """
    n, lanes = len(system.m0), system.lanes
    zeros = lambda columns: jnp.zeros((n, columns, *lanes), surprises.dtype)
    last = zeros(surprises.shape[2]), zeros(n)
    rows = (system.varying, gains, surprises, extra)
    element = lambda row: _element(row[1], row[2], system.step(row[0]))
    look = lambda row, later: visit(system.step(row[0]), row[1], row[2], later, row[3])
    if how == "parallel":
        compose = lambda later, now: (mm(now[0], later[0]), *_apply(now, later[1:]))
        _, *adjoints = lax.associative_scan(
            jax.vmap(compose), jax.vmap(element)(rows), reverse=True
        )
        shift = lambda x, end: jnp.concatenate([x[1:], end[None]])
        terms, stacked = jax.vmap(look)(rows, jax.tree.map(shift, tuple(adjoints), last))
        return (adjoints[0][0], adjoints[1][0]), jax.tree.map(lambda x: x.sum(0), terms), stacked

    def step(carry: tuple[Adjoint, Any], row: Any) -> tuple[tuple[Adjoint, Any], Any]:
        later, sums = carry
        terms, stacked = look(row, later)
        return (_apply(element(row), later), jax.tree.map(jnp.add, sums, terms)), stacked

    look = jax.jit(look)  # traced once, for its shapes and for the loop
    shapes = jax.eval_shape(look, windows.read(rows, jnp.int32(0)), last)[0]
    start = last, jax.tree.map(jnp.zeros_like, shapes)
    scan = windows.scan if how == "tuned" else lax.scan
    (first, sums), stacked = scan(step, start, rows, reverse=True)
    return first, sums, stacked
