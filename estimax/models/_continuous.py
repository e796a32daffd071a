"""Exact discretisation of continuous-time linear models."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._checks.arrays import as_array, cast, common_dtype, first_position, is_traced
from estimax._checks.covariance import as_covariance
from estimax._linalg.noise import dense
from estimax._linalg.small import mm, sandwich, symmetric
from estimax._types import Data, Matrix, Scalar
from estimax.kalman._arguments import as_matrix, as_transition
from estimax.kalman._model import StateSpace
from estimax.models._time import intervals

_DOUBLINGS = 64
_TERMS = 14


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
        dt: One step, or a vector of them. None may be negative.
        G: (n, q); the identity by default.
        B: (n, k).

    >>> print(ex.models.discretize([[0, 1], [0, 0]], 3, 2, G=[0, 1]).Q.round(3))
    [[8. 6.]
     [6. 6.]]
    """
    A, steps = as_transition(A, "A"), as_array("dt", dt)
    G, B = (
        None if x is None else as_matrix(name, x, A.shape[-1], None)
        for name, x in (("G", G), ("B", B))
    )
    if any(x is not None and x.ndim != 2 for x in (A, G, B)) or steps.ndim > 1:
        raise ValueError("A, G and B must be constant matrices, and dt a scalar or a vector.")
    if not is_traced(steps) and (bad := np.asarray(steps) < 0).any():
        raise ValueError(f"dt is negative{first_position(bad)}; expected steps forward in time.")
    Qc = as_covariance("Qc", Qc, len(A) if G is None else G.shape[1])
    return _discretize(*cast((A, Qc, steps, G, B), common_dtype(A, Qc, steps, G, B)))


def continuous(
    t: Data, A: Data, H: Data, Qc: Data, R: Data, *, G: Data = None, B: Data = None, **rest: Any
) -> StateSpace:
    """The `StateSpace` of a continuous-time model observed at time stamps t; see `discretize`.

    Other keywords, such as `m0`, `P0` and `u`, go to `StateSpace`. Learn its noise level with
    `Q="scale"`, and anything more with `mle`.

    >>> ex.models.continuous([0, 1, 1, 4], A=-0.5, H=1, Qc=1, R=1).F.shape
    (4, 1, 1)
    """
    F, Q, B = discretize(A, Qc, intervals(t), G=G, B=B)
    if isinstance(rest.get("P0"), str) and rest["P0"] == "stationary":
        # The first step may be zero. Any step that is not gives the same stationary state.
        step = 1 / jnp.abs(as_array("A", A)).max()
        sampled = discretize(A, Qc, step, G=G)
        steady = StateSpace(
            sampled.F,
            jnp.ones(len(sampled.F)),
            sampled.Q,
            1,
            P0="stationary",
            diffuse=rest.get("diffuse"),
        )
        rest["P0"] = steady._first_cov()
    return StateSpace(F, H, Q, R, B=B, **rest)


@jax.jit
def _discretize(A: Matrix, Qc: Array, dt: Array, G: Matrix | None, B: Matrix | None) -> Discretized:
    identity = jnp.eye(len(A), dtype=A.dtype)
    density = dense(Qc, len(A)) if G is None else sandwich(G, dense(Qc, G.shape[1]))

    def one(dt: Scalar) -> Discretized:
        """A Taylor series over a tiny step, then repeated doubling.

        Van Loan's block exponential would overflow on exp(-A dt). Carrying F - I keeps the slow
        modes that F itself would round away.
        """
        size = lax.stop_gradient(4 * dt * (jnp.abs(A).sum(0).max() + jnp.abs(A).sum(1).max()))
        halvings = jnp.ceil(jnp.log2(jnp.maximum(size, 1)))
        h = jnp.where((dt >= 0) & (halvings <= _DOUBLINGS), dt, jnp.nan) * 2**-halvings

        def horner(sums: tuple[Matrix, Matrix], k: Scalar) -> tuple[tuple[Matrix, Matrix], None]:
            integral, Q = sums
            return (
                identity + mm(A, integral) * (h / k),
                density + 2 * symmetric(mm(A, Q)) * (h / k),
            ), None

        def double(state: tuple[Matrix, ...], index: Scalar) -> tuple[tuple[Matrix, ...], None]:
            E, integral, Q = state
            twice = (
                2 * E + mm(E, E),
                2 * integral + mm(E, integral),
                Q + symmetric(sandwich(identity + E, Q)),
            )
            return jax.tree.map(lambda a, b: jnp.where(index < halvings, a, b), twice, state), None

        integral, Q = lax.scan(
            horner, (identity, density), jnp.arange(_TERMS, 1, -1, dtype=A.dtype)
        )[0]
        start: Any = (mm(A, integral) * h, integral * h, Q * h)
        E, integral, Q = lax.scan(double, start, jnp.arange(_DOUBLINGS, dtype=A.dtype))[0]
        return Discretized(identity + E, Q, None if B is None else mm(integral, B))

    return jax.vmap(one)(dt) if dt.ndim else one(dt)
