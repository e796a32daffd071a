"""Exact discretisation of continuous-time linear models."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import as_duration, checked, first_position, stored
from estimax._checks.covariance import checked_covariance
from estimax._jax import loops
from estimax._jax.namespace import sized, xp
from estimax._jax.programs import folded
from estimax._jax.residence import is_found
from estimax._jax.trees import cast, common_dtype
from estimax._linalg.noise import dense
from estimax._linalg.small import mm, sandwich, symmetric
from estimax._types import Data, Matrix, Scalar
from estimax.kalman._kinds.arguments import as_matrix, as_transition
from estimax.kalman._kinds.ties import Ties
from estimax.kalman._model import StateSpace
from estimax.models._time import intervals

_DOUBLINGS = 64  # the most; a step that needs more is NaN
_TERMS = 14  # of a series in a matrix of norm below 1/4, which reach float64's rounding


class Discretized(NamedTuple):
    """`F`, `Q` and `B` for a `StateSpace`, with a leading axis if `dt` had one."""

    F: Array
    Q: Array
    B: Array | None


def discretize(A: Data, Qc: Data, dt: Data, *, G: Data = None, B: Data = None) -> Discretized:
    """Sample dx = (A x + B u) dt + G dw exactly, with u held over each step.

    F = exp(A dt), Q = ∫ exp(A s) G Qc Gᵀ exp(Aᵀ s) ds and B ← ∫ exp(A s) ds B. It is
    differentiable, and accurate for stiff models and long steps.

    Args:
        A: (n, n).
        Qc: The spectral density of w: a scalar, a diagonal or a matrix.
        dt: One step, or a vector of them. None may be negative. Durations count in seconds.
        G: (n, q); the identity by default.
        B: (n, k).

    >>> print(ex.models.discretize([[0, 1], [0, 0]], 3, 2, G=[0, 1]).Q.round(3))
    [[8. 6.]
     [6. 6.]]
    """
    A, steps = as_transition(A, "A"), stored(as_duration("dt", dt))
    G, B = (
        None if x is None else as_matrix(name, x, A.shape[-1], None)
        for name, x in (("G", G), ("B", B))
    )
    if any(x is not None and x.ndim != 2 for x in (A, G, B)) or steps.ndim > 1:
        raise ValueError("A, G and B must be constant matrices, and dt a scalar or a vector.")
    if is_found(lambda x: x < 0, steps):
        bad = np.asarray(steps) < 0
        raise ValueError(f"dt is negative{first_position(bad)}; expected steps forward in time.")
    Qc = checked_covariance("Qc", Qc, len(A) if G is None else G.shape[1])
    return _discretize(A, Qc, steps, G, B)


def continuous(
    t: Data,
    A: Data,
    H: Data,
    Qc: Data,
    R: Data,
    *,
    G: Data = None,
    B: Data = None,
    future: Data = None,
    **rest: Any,
) -> StateSpace:
    """The `StateSpace` of a continuous-time model observed at time stamps t; see `discretize`.

    `future` has more stamps, at which `kalman.forecast` can predict. Other keywords, such as `m0`,
    `P0` and `u`, go to `StateSpace`. Learn its noise level with `Q="scale"`, and anything more
    with `mle`.

    >>> ex.models.continuous([0, 1, 1, 4], A=-0.5, H=1, Qc=1, R=1).F.shape
    (4, 1, 1)
    """
    steps, ahead = intervals(t, future)
    (F, Q, B), ties = discretize(A, Qc, steps, G=G, B=B), Ties(future=ahead)
    if isinstance(rest.get("P0"), str) and rest["P0"] == "stationary":
        # The first step may be zero. Any step that is not gives the same stationary state.
        step = _time_scale(checked("A", A))
        sampled = discretize(A, Qc, step, G=G)
        steady = StateSpace(
            sampled.F,
            np.ones(len(sampled.F)),
            sampled.Q,
            1,
            P0="stationary",
            diffuse=rest.get("diffuse"),
        )
        rest["P0"] = folded(StateSpace._first_cov)(steady)
        states = steady._finite_states
        ties = Ties(states if rest.get("m0") is None else (), states, ahead)
    model = StateSpace(F, H, Q, R, B=B, **rest)
    return model._retied(ties, () if model.u is None else ("u",))


@folded
def _time_scale(A: Array) -> Scalar:
    return 1 / xp.abs(A).max()


class _Doubling(NamedTuple):
    """F - I, ∫ exp(A s) ds and Q, over a step."""

    E: Matrix
    integral: Matrix
    Q: Matrix


@folded
def _discretize(A: Matrix, Qc: Array, dt: Array, G: Matrix | None, B: Matrix | None) -> Discretized:
    """A Taylor series over a tiny step, then repeated doubling. The steps are lanes.

    Van Loan's block exponential would overflow on exp(-A dt). Carrying F - I keeps the slow modes
    that F itself would round away.
    """
    A, Qc, dt, G, B = cast((A, Qc, dt, G, B), common_dtype(A, Qc, dt, G, B))
    density = dense(Qc, len(A)) if G is None else sandwich(G, dense(Qc, G.shape[1]))
    steps, shape = dt.reshape(1, 1, -1), (*A.shape, dt.size)
    size = xp.stop_gradient(4 * steps * (xp.abs(A).sum(0).max() + xp.abs(A).sum(1).max()))
    halvings = xp.ceil(xp.log2(xp.maximum(size, 1)))
    h = xp.where((steps >= 0) & (halvings <= _DOUBLINGS), steps, xp.nan) * 2**-halvings
    A, identity, density = (x[..., None] for x in (A, xp.eye(len(A), dtype=A.dtype), density))

    def horner(index: Any, sums: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        part = h / xp.asarray(_TERMS - index, h.dtype)
        return identity + mm(A, sums[0]) * part, density + 2 * symmetric(mm(A, sums[1])) * part

    def double(index: Any, over: _Doubling) -> _Doubling:
        E, integral, Q = over
        twice = (
            2 * E + mm(E, E),
            2 * integral + mm(E, integral),
            Q + symmetric(sandwich(identity + E, Q)),
        )
        due = xp.asarray(index, h.dtype) < halvings
        return _Doubling(*(xp.where(due, *pair) for pair in zip(twice, over, strict=True)))

    first = xp.broadcast_to(identity, shape), xp.broadcast_to(density, shape)
    integral, Q = loops.fori_loop(0, _TERMS - 1, horner, first)
    count = sized(lambda: min(_DOUBLINGS, halvings.max(initial=0)), _DOUBLINGS)
    E, integral, Q = loops.fori_loop(
        0, count, double, _Doubling(mm(A, integral) * h, integral * h, Q * h)
    )
    found = Discretized(identity + E, Q, None if B is None else mm(integral, B[..., None]))
    return jax.tree.map(lambda x: xp.moveaxis(x, -1, 0) if dt.ndim else x[..., 0], found)
