"""Find where the posterior's mass is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import all_finite
from estimax._linalg.information import Information
from estimax._linalg.small import diagonal, eps, gram, mv, or_one
from estimax._types import Mask, Matrix, Vector
from estimax.bayes._target import Target
from estimax.fit._newton import minimise_function
from estimax.params._layout import Layout
from estimax.params._wrappers import Bounded

_SCOUTS = 512
_CLIMBERS = 24
_KEPT = 4
_NEGLIGIBLE = 30.0  # in log mass


class Modes(NamedTuple):
    """A few modes in w, the one with most mass first."""

    centre: Matrix  # (K, p)
    cov: Array  # (K, p, p): Laplace's, or a diagonal of widths where there is no curvature
    sharpness: Matrix  # (K, p): far below one where the density ends in a cliff along that axis
    log_mass: Vector
    real: Mask  # false for repeats and for negligible ones


def _widths(target: Target, centre: Vector, guess: Vector) -> Matrix:
    """(2, p): how far each coordinate can move down, and up, before the density falls by e."""
    p = len(centre)
    axes = jnp.stack([-jnp.diag(guess), jnp.diag(guess)]).reshape(2 * p, p)
    peak = target.survey(centre[None])[0]

    def halve(_: int, bracket: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        middle = (bracket[0] + bracket[1]) / 2
        high = target.survey(centre[None] + axes * jnp.exp(middle)[:, None]) > peak - 1
        return jnp.where(high, middle, bracket[0]), jnp.where(high, bracket[1], middle)

    span = jnp.full(2 * p, 40, centre.dtype)
    return jnp.exp(lax.fori_loop(0, 9, halve, (-span, span))[0]).reshape(2, p) * guess[None]


def find_modes(target: Target) -> Modes:
    """Climb from the best of many draws from the prior, and from others spread across it."""
    keys = jax.random.split(jax.random.key(0), _SCOUTS)
    scouts = lax.stop_gradient(
        jax.vmap(lambda key: target.range.coordinates(target.prior.sample(key)))(keys)
    )
    scouts = scouts.at[0].set(0)
    heights = target.survey(scouts)
    # Draws come in random order, so the first feasible ones are a fair sample.
    fair = jnp.argsort(heights == -jnp.inf, stable=True)[: _CLIMBERS // 2]
    starts = scouts[jnp.concatenate([jnp.argsort(-heights)[: _CLIMBERS // 2], fair])]

    def climb(start: Vector) -> tuple[Array, ...]:
        loss, terms = lambda w: -target.log_density(w), target.problem.data.size
        end = minimise_function(loss, Layout.around(start), start, terms=terms, max_steps=100)
        centre, value, hessian = lax.stop_gradient((end.search.u, end.value, end.hessian))
        inverse = Information(jnp.where(all_finite(hessian), hessian, 0), factored=False).invert()
        guess = lax.rsqrt(or_one(jnp.nan_to_num(jnp.diag(hessian), posinf=0)))
        widths = _widths(target, centre, guess)
        wide, narrow = widths.max(0), widths.min(0)
        # Curvature describes the mode only if the density falls about as it predicts.
        fits = ~inverse.singular & (wide < 30 * guess).all() & (wide > guess / 5).all()
        cov = jnp.where(fits, gram(inverse.root), jnp.diag(wide**2 / 2))
        log_mass = -value + jnp.where(fits, -inverse.log_det / 2, jnp.log(wide).sum())
        precision = jnp.where(fits, hessian, jnp.diag(2 / wide**2))
        sharpness = jnp.where(narrow < wide / 30, jnp.maximum(narrow / wide, eps(wide) ** 0.5), 1)
        return (
            centre,
            cov,
            sharpness,
            jnp.where(jnp.isfinite(log_mass), log_mass, -jnp.inf),
            precision,
            -value,
        )

    centre, cov, sharpness, log_mass, precision, height = jax.vmap(climb)(starts)

    def take(left: Vector, _: None) -> tuple[Vector, tuple[Array, Array]]:
        # By height, so that a climb which stopped short yields to the mode beside it.
        best = jnp.argmax(jnp.where(left > -jnp.inf, height, -jnp.inf))
        distance = jax.vmap(lambda gap: (gap * mv(precision[best], gap)).sum())(
            centre - centre[best][None]
        )
        return jnp.where(distance < 4, -jnp.inf, left).at[best].set(-jnp.inf), (best, left[best])

    index, masses = lax.scan(take, log_mass, length=2 * _KEPT)[1]
    order = jnp.argsort(-masses)[:_KEPT]
    index, masses = index[order], masses[order]
    real = masses > masses[0] - _NEGLIGIBLE
    index = jnp.where(real, index, index[0])
    return Modes(centre[index], cov[index], sharpness[index], masses, real)


def most_probable(target: Target, modes: Modes) -> Vector:
    """The MAP estimate, which differs from a mode in w by the change of variable."""

    def climb(centre: Vector) -> tuple[Vector, Array]:
        start = lax.stop_gradient(target.range.value(centre))
        layout = Layout.of(Bounded(start, target.range.low, target.range.high), "prior")
        end = minimise_function(
            lambda theta: -target.log_joint(theta), layout, start, terms=target.problem.data.size
        )
        return layout.decode(end.search.u), lax.stop_gradient(end.value)

    peaks, losses = jax.vmap(climb)(modes.centre)
    return peaks[jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))]


def spreads(modes: Modes) -> Matrix:
    """(K, p) standard deviations."""
    return jnp.sqrt(jax.vmap(diagonal)(modes.cov))
