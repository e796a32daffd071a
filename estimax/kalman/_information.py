"""The expected information of a state-space model, in time linear in T.

With e the surprises and f their variances, I = Σ ∂f ∂fᵀ / (2 f²) + E[∂e ∂eᵀ] / f. The predicted
mean and its slopes obey a linear recursion driven by e, so their second moment is propagated
exactly. Observations spent on a diffuse start are conditioned on, at their predicted values.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from estimax._linalg.small import einsum, eps, matmul, symmetric
from estimax._types import Matrix, Vector
from estimax.kalman._augmented import is_augmented, stand_in_prior
from estimax.kalman._forward import forward
from estimax.kalman._system import System


def expected_information(build: Callable[[Vector], System], at: Vector, method: str) -> Matrix:
    """The information on z in `build(z)`, whose data mark the gaps and are otherwise ignored.

    Where the exact diffuse start is too collinear to differentiate, a wide prior stands in for it.
    That is equivalent only if z leaves the diffuse states' F and H alone; otherwise this is NaN.
    """
    directions = (system := build(at)).diffuse
    if directions is None or not is_augmented(system):
        return _propagate(build, at, method)
    prior, error = stand_in_prior(system, method)
    diffuse = (directions != 0).any(1)
    matrices = lambda system: [(system.constant | system.varying)[name] for name in "FH"]
    slopes = jax.jacfwd(lambda z: matrices(build(z)))(at)
    # If diffuse states feed the others, then all of them count.
    reached = diffuse | ((matrices(system)[0] != 0) & jnp.outer(~diffuse, diffuse)).any()
    moved = jnp.stack([jnp.where(reached, (x != 0).any(-1), False).any() for x in slopes]).any()
    swap = ~moved & (error > eps(at) ** 0.5)

    def swapped(z: Vector) -> System:
        now = build(z)
        return now.replace(
            P0=now.P0 + jnp.where(swap, prior, 0), diffuse=jnp.where(swap, 0, directions)
        )

    return jnp.where(moved & (error > 1e-2), jnp.nan, _propagate(swapped, at, method))


def _propagate(build: Callable[[Vector], System], at: Vector, method: str) -> Matrix:
    def ingredients(z: Vector) -> tuple[Any, Any]:
        system = build(z)
        gain = forward(system, ("gain",), method).records["gain"]
        varying = {name: x for name, x in system.varying.items() if name != "y"}
        moving = (system.constant, varying, system.m0, gain.state, gain.unmix, gain.variance)
        return moving, (system, gain)

    (constant, varying, dm0, *dgains), (system, gains) = jax.jacfwd(ingredients, has_aux=True)(at)
    (n, p), m = dm0.shape, system.channels
    # The mean matters only through slopes of F and H. Otherwise it is held at zero, where an
    # explosive model cannot overflow it.
    matters = jnp.stack([((constant | varying)[name] != 0).any() for name in "FH"]).any()

    def step(moment: Matrix, row: Any) -> tuple[Matrix, Matrix]:
        now, gain, (dK, dW, df) = system.step(row[0]), row[2], row[3]
        slope = constant | row[1]
        regular = gain.precision > 0

        def advance(s: Vector) -> Vector:
            """(1, mean, its slopes, e) → (1, next mean, its slopes, the slopes of e)."""
            one, mean, dm, e = s[0], s[1 : 1 + n], s[1 + n : -m].reshape(n, p), s[-m:]
            v = e + matmul(e, gain.later)
            dv = (
                -einsum("ijp,j->ip", slope["H"], mean) - matmul(now.H, dm) - one * slope.get("d", 0)
            )
            de = einsum("ijp,j->ip", dW, v) + matmul(gain.unmix, dv)
            mean = mean + matmul(e, gain.state)
            dm = dm + einsum("ijp,i->jp", dK, e) + matmul(gain.state.T, de)
            dm = einsum("ijp,j->ip", slope["F"], mean) + matmul(now.F, dm) + one * slope.get("c", 0)
            mean = matmul(now.F, mean) + (0 if now.c is None else one * now.c)
            return jnp.concatenate([s[:1], jnp.where(matters, mean, 0), dm.ravel(), de.ravel()])

        joint = jax.scipy.linalg.block_diag(moment, jnp.diag(jnp.where(regular, gain.variance, 0)))
        joint = symmetric(jax.vmap(advance)(jax.vmap(advance)(joint).T))
        size = len(moment)
        surprises = einsum("ipiq,i->pq", joint[size:, size:].reshape(m, p, m, p), gain.precision)
        relative = df * gain.precision[:, None]
        return joint[:size, :size], surprises + matmul(relative.T, relative) / 2

    first = jnp.concatenate([jnp.ones(1, dm0.dtype), jnp.where(matters, system.m0, 0), dm0.ravel()])
    rows = (system.varying, varying, gains, dgains)
    return lax.scan(step, jnp.outer(first, first), rows)[1].sum(0)
