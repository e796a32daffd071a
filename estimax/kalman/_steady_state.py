"""The algebraic Riccati equation."""

import jax.numpy as jnp
from jax import lax

from estimax._checks.arrays import all_finite
from estimax._jax.programs import compiled
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.belief import Belief
from estimax._linalg.lyapunov import stationary_cov
from estimax._linalg.noise import dense
from estimax._linalg.small import diagonal, eye, mm, mv, or_one, sandwich, symmetric
from estimax._linalg.update import narrow
from estimax._types import Flag, Matrix
from estimax.kalman._kinds.base import expect_exact
from estimax.kalman._model import StateSpace
from estimax.kalman._recursion.parallel import join, span
from estimax.kalman._recursion.step import Step
from estimax.kalman._results import Gains
from estimax.results._precision import precisely
from estimax.results._result import void_unless
from estimax.results._status import Status, first_failure


@precisely
def steady_state(model: StateSpace) -> Gains:
    """The limit of the filter's gain and covariances, for constant matrices.

    `predicted_cov` solves P = F (P - P Hᵀ (H P Hᵀ + R)⁻¹ H P) Fᵀ + G Q Gᵀ. The status is
    `UNSTABLE` if a state that does not decay is never observed.

    >>> limit = ex.kalman.steady_state(ex.StateSpace(F=1, H=1, Q=1, R=1))
    >>> print(f"{limit.gain[0, 0]:.4f}")
    0.6180
    """
    expect_exact(model, "a linear StateSpace")
    if varying := sorted(model._per_step().keys() & set("FGHQR")):
        raise ValueError(
            f"{varying[0]} changes from step to step; a steady state needs a constant one."
        )
    return _steady_state(model)


def _first_guess(now: Step) -> tuple[Matrix, Step]:
    """The solution, by doubling, with a little extra noise everywhere. Its gain is stabilising."""
    reach = diagonal(now.Q)
    reach = lax.fori_loop(0, len(reach), lambda _, x: jnp.where(x > 0, x, mv(now.F**2, x)), reach)
    channel = or_one(diagonal(now.R) + mv(now.H**2, reach))
    state = jnp.where(reach > 0, reach, 1 / or_one(mv(now.H.T**2, 1 / channel)))
    noisy = now._replace(Q=now.Q + jnp.diag(state / 100), R=now.R + jnp.diag(channel / 100))
    whole = lax.fori_loop(0, 40, lambda _, x: join(x, x), span(noisy.F, noisy.Q, noisy)[0])
    return symmetric(sandwich(now.F, whole.C)) + noisy.Q, noisy


def _gain(predicted: Matrix, now: Step) -> Matrix:
    gain = narrow(Belief(predicted[0], predicted, None, None), now.H, now.R, jnp.isfinite(now.y))[1]
    return mm(gain.state.T, gain.unmix)


def _newton(predicted: Matrix, now: Step, designed_for: Step) -> tuple[Matrix, Flag]:
    """Hewer's step: the true covariance of the filter whose gain `predicted` gives."""
    gain = _gain(predicted, designed_for)
    K = mm(now.F, gain)
    return stationary_cov(now.F - mm(K, now.H), now.Q + symmetric(sandwich(K, now.R)))


@compiled
def _steady_state(model: StateSpace) -> Gains:
    model = cast(model, common_dtype(model))
    fields, R = model._dynamics(None), dense(model.R, model.channels)
    now = Step(jnp.zeros(len(R), R.dtype), model.H, R, fields.F, fields.Q)
    still = lax.stop_gradient(now)
    guess, noisy = _first_guess(still)
    predicted, stable = _newton(guess, still, noisy)

    def improve(predicted: Matrix, now: Step) -> Matrix:
        # A state with no noise on the unit circle has a gain that tends to zero: stop short.
        better, decays = _newton(predicted, now, now)
        return jnp.where(decays, better, predicted)

    predicted = lax.fori_loop(0, 100, lambda _, P: improve(P, still), predicted)
    # Newton's map is flat at its fixed point, so two more steps give three exact derivatives.
    predicted = lax.fori_loop(0, 2, lambda _, P: improve(P, now), predicted)
    K = _gain(predicted, now)
    cov = symmetric(sandwich(eye(len(K), K) - mm(K, now.H), predicted) + sandwich(K, R))
    limits = (K, cov, predicted, symmetric(sandwich(now.H, predicted)) + R)
    status = first_failure(
        (~model._sound(), Status.INVALID_INPUT), (~stable | ~all_finite(limits), Status.UNSTABLE)
    )
    return Gains(status, *void_unless(status == Status.OK, limits))
