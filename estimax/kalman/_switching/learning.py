"""Learning the probabilities with which a model switches."""

import numpy as np
from jax import Array

from estimax._jax import loops
from estimax._jax.lanes import SEARCHING, divisible
from estimax._jax.namespace import xp
from estimax._jax.padding import capacity, pad
from estimax._jax.programs import folded, is_bare, staged
from estimax._jax.trees import Internal
from estimax._types import Data, Matrix, Vector
from estimax.bounds._problem import Problem
from estimax.fit._likelihood import Options, maximise
from estimax.kalman._kinds.base import accept
from estimax.kalman._labels import keeping_names
from estimax.kalman._switching.model import Switching
from estimax.params._layout import Layout
from estimax.params._shares import from_shares, to_shares
from estimax.params._wrappers import Bounded
from estimax.results._estimate import Estimate, transformed
from estimax.results._precision import precisely

# At a probability of exactly zero the likelihood can have a narrow maximum of its own, far below
# the true one. So a search starts this far inside its limits, and again if it ends on one.
_INSIDE = 0.01
_BETTER = 1e-3  # in log-likelihood: more than two searches that end at one maximum differ by


@keeping_names
@precisely
def learn_transition(
    model: Switching, y: Data, *, information: str = "observed", max_steps: int | None = None
) -> Estimate:
    """The maximum-likelihood transition matrix, with standard errors, from the model's own.

    To learn only some entries, or the modes too, build the model in a function and use `mle`,
    which also describes the keywords.

    The likelihood is the IMM's. Where a change of mode takes several steps to show in y, it
    favours too few changes, by more than the standard errors say.

    Returns:
        An `Estimate` whose `value` is the (k, k) matrix, with the tuned `model`.

    >>> modes = [ex.StateSpace(F=0, H=0, Q=0, R=0.01, P0=0, d=mean) for mean in (0, 1)]
    >>> model = ex.Switching(modes, np.full((2, 2), 0.5), [1, 0])
    >>> print(ex.kalman.learn_transition(model, [0, 0, 0, 0, 1, 1, 0]).value.round(2))
    [[0.75 0.25]
     [0.5  0.5 ]]
    """
    traced, y = accept(model, y, Switching)
    if len(model.models) < 2:
        raise ValueError("model has one mode, and so no transition to learn.")
    rows = capacity(len(y), model.channels) if len(y) > 1 and is_bare((traced, y)) else None
    options = Options.checked(information=information, max_steps=max_steps)
    fit = transformed(_learn(traced, y, rows, options), _from_shares)
    on_boundary, limits = _at_limits(fit.value)
    names = tuple(name.replace("g", "transition") for name in fit.names)
    tuned = model._with(transition=fit.value)
    return fit._with(names=names, model=tuned, on_boundary=on_boundary, _limits=limits)


@folded
def _at_limits(transition: Matrix) -> tuple[Array, tuple[Matrix, Matrix]]:
    limits = xp.zeros_like(transition), xp.ones_like(transition)
    return (transition == 0) | (transition == 1), limits


def _columns(k: int) -> np.ndarray:
    """For each row, the other modes and then its own, which is the likeliest and takes the rest."""
    return (np.arange(k)[:, None] + np.arange(1, k + 1)) % k


def _to_shares(transition: Matrix) -> Matrix:
    k = len(transition)
    return xp.clip(to_shares(transition[np.arange(k)[:, None], _columns(k)]), 0, 1)


def _from_shares(shares: Matrix) -> Matrix:
    k = len(shares)
    return from_shares(shares)[np.arange(k)[:, None], np.argsort(_columns(k))]


class _ByShares(Internal):
    model: Switching

    def __call__(self, shares: Matrix) -> Switching:
        return self.model._with(transition=_from_shares(shares))


@staged
@divisible(SEARCHING)
def _learn(model: Switching, y: Array, rows: int | None, options: Options) -> Estimate:
    (model, y), length = model._with_data(y), None
    if rows is not None:
        model = model._fitted_to(rows)
        y, length = pad(y, rows, np.nan), xp.int32(len(y))
    # A start that is no set of probabilities makes the layout invalid.
    shares = xp.where(model._sound_chain(), _to_shares(model.transition), xp.nan)
    layout = Layout.of(Bounded(xp.stop_gradient(shares), 0, 1), "model")
    problem = Problem(_ByShares(model), layout, y, length)

    def search(start: Vector) -> tuple[Vector, Estimate]:
        fit = maximise(problem, options, xp.clip(start, _INSIDE, 1 - _INSIDE))
        return xp.stop_gradient(fit.value).ravel(), fit

    fits = loops.repeat(search, layout.flat, 2)[1]
    gain = fits.log_likelihood[1] - fits.log_likelihood[0]
    second = fits.on_boundary[0].any() & fits.ok[1] & (gain > _BETTER)
    return loops.read(fits, second.astype(np.int32))
