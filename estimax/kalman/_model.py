"""The linear Gaussian state-space model."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._checks.arrays import all_finite, cast, common_dtype, has_infinity, is_traced
from estimax._checks.covariance import as_covariance, is_covariance, or_identity
from estimax._linalg import noise
from estimax._linalg.belief import Belief, believe
from estimax._linalg.information import Information
from estimax._linalg.small import mv, sandwich, symmetric
from estimax._types import Data, Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.kalman import _arguments as arguments
from estimax.kalman._arguments import RANKS, TRANSITION
from estimax.kalman._base import Sequential
from estimax.kalman._forward import forward
from estimax.kalman._information import expected_information
from estimax.kalman._lyapunov import stationary_cov
from estimax.kalman._score import total_log_likelihood
from estimax.kalman._sum import summed_arguments
from estimax.kalman._system import System, assemble
from estimax.results._status import Status, first_failure


class StateSpace(Sequential):
    """x[t+1] = F x[t] + B u[t] + G w[t],  y[t] = H x[t] + d + v[t],  w ~ N(0, Q),  v ~ N(0, R).

    Any matrix may have a leading time axis: T rows for H, R and d; T or T - 1 for the others.
    Covariances are scalars, diagonals or matrices, and may be singular. The model is a
    distribution over y, so it also serves in `mle`, `crlb` and `bayes.posterior`.

    Args:
        F: (n, n) transition.
        H: (m, n) observation matrix; a vector is one channel.
        Q: Covariance of w.
        R: Covariance of v.
        m0: (n,) mean of the state at the first observation. Zero by default.
        P0: Its covariance, "stationary", or "diffuse" for no knowledge at all.
        G: (n, q) noise gain; a vector is one column. The identity by default.
        B: (n, k) control gain; a vector is one column. The identity by default.
        u: (k,) constant control, or (T, k); (T,) if k is one.
        d: (m,) constant offset, or (T, m); (T,) if m is one.
        diffuse: n booleans that make just those states diffuse; P0 covers the others.
        tied: A label for each entry of w. Entries with the same label share one variance when a
            diagonal Q is learnt.

    >>> walk = ex.StateSpace(F=1, H=1, Q=1, R=1, m0=0, P0=1)
    >>> print(f"{walk.log_prob([1, np.nan, 2]):.5f}")
    -3.38226
    """

    F: Array
    H: Array
    G: Array | None
    B: Array | None
    u: Array | None
    d: Array | None
    _P0: Array | None
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    tied: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        F: Data,
        H: Data,
        Q: Data,
        R: Data,
        m0: Data = None,
        P0: Data = "diffuse",
        *,
        G: Data = None,
        B: Data = None,
        u: Data = None,
        d: Data = None,
        diffuse: Any = None,
        tied: Any = None,
    ) -> None:
        self.F = arguments.as_transition(F)
        n = self.F.shape[-1]
        self.m0, self._P0, self.diffuse = arguments.as_start(m0, P0, diffuse, n)
        self.H = arguments.as_matrix("H", H, None, n)
        self.G = None if G is None else arguments.as_matrix("G", G, n, None)
        self.B = None if B is None else arguments.as_matrix("B", B, n, None)
        if B is not None and u is None:
            raise ValueError("B was given without u; expected the controls too.")
        self.u = (
            None
            if u is None
            else arguments.as_signal("u", u, n if self.B is None else self.B.shape[-1])
        )
        self.d = None if d is None else arguments.as_signal("d", d, self.channels)
        self.Q = as_covariance("Q", Q, self._noise_size(), per_step=True)
        self.R = as_covariance("R", R, self.channels, per_step=True)
        self.tied = None if tied is None else arguments.as_labels(tied, self._noise_size())
        if self._stationary and not is_traced(self.F):
            self._refuse_unstable()

    @property
    def P0(self) -> Array | str:
        """The covariance of the first state, or the word that stands for it."""
        if self._P0 is not None:
            return self._P0
        return "stationary" if self._stationary else "diffuse"

    @property
    def channels(self) -> int:
        """m, the length of one observation."""
        return self.H.shape[-2]

    def replace(self, **changes: Any) -> "StateSpace":
        """A copy with some arguments changed, checked like a new model."""
        # A new P0 speaks for the whole start unless only some states were diffuse.
        flags = {} if "P0" in changes and all(self.diffuse) else {"diffuse": self.diffuse}
        return StateSpace(
            **self._fields() | {"m0": self.m0, "P0": self.P0, "tied": self.tied} | flags | changes
        )

    def __add__(self, other: "StateSpace") -> "StateSpace":
        """The model of the sum of two independent signals; their states are stacked."""
        if not isinstance(other, StateSpace):
            return NotImplemented
        return StateSpace(**summed_arguments(self, other))

    @property
    def _stationary(self) -> bool:
        return self._P0 is None and not all(self.diffuse)

    def _noise_size(self) -> int:
        return self.states if self.G is None else self.G.shape[-1]

    def _groups(self) -> tuple[int, ...]:
        return self.tied or super()._groups()

    def _refuse_unstable(self) -> None:
        F, flags = np.asarray(self.F).reshape(-1, self.states, self.states), np.array(self.diffuse)
        if not len(F):
            raise ValueError('P0="stationary" needs at least one transition in F.')
        radius = np.abs(np.linalg.eigvals(F[0][~flags][:, ~flags])).max()
        if radius >= 1 or F[0][~flags][:, flags].any():
            cause = (
                f"has an eigenvalue of size {radius:g}"
                if radius >= 1
                else "feeds them from diffuse ones"
            )
            raise ValueError(
                f'P0="stationary" needs states that decay on their own, but F {cause}. '
                "Mark the others with diffuse=."
            )

    def _sound(self) -> Flag:
        covariances = [x for x in (self.Q, self.R, self._P0) if x is not None]
        others = (self.F, self.H, self.G, self.B, self.u, self.d, self.m0)
        return all_finite(others) & jnp.stack([is_covariance(x) for x in covariances]).all()

    def _valid(self) -> Flag:
        return self._sound() & self._start(self._transition(None))[2]

    def _transition(self, T: int | None) -> dict[str, Array]:
        """F, the covariance that the state gains, and its drift c: for T steps, or the first."""
        given = {k: x for k, x in self._fields().items() if k in TRANSITION}
        for k in self._per_step().keys() & given.keys():
            given[k] = given[k][0] if T is None else arguments.to_length(given[k], T)

        def each(function: Callable[[Array, Array], Array], a: str, b: str) -> Array:
            axes = [0 if given[k].ndim > RANKS[k] else None for k in (a, b)]
            return (jax.vmap(function, axes) if 0 in axes else function)(given[a], given[b])

        given["Q"] = noise.dense(given["Q"], self._noise_size())
        fields = {"F": given["F"], "Q": given["Q"]}
        if "G" in given:
            fields["Q"] = each(lambda G, Q: symmetric(sandwich(G, Q)), "G", "Q")
        if "u" in given:
            fields["c"] = each(mv, "B", "u") if "B" in given else given["u"]
        return fields

    def _start(self, fields: dict[str, Array]) -> tuple[Matrix, Matrix | None, Flag]:
        """The first state's finite covariance, its diffuse directions, and whether those exist."""
        flags, dtype = np.array(self.diffuse), fields["F"].dtype
        directions = jnp.asarray(np.eye(self.states)[:, flags], dtype) if flags.any() else None
        finite = np.outer(~flags, ~flags)
        if not self._stationary:
            P0 = noise.dense(jnp.zeros((), dtype) if self._P0 is None else self._P0, self.states)
            return jnp.where(finite, P0, 0), directions, jnp.array(True)
        F, Q = (x[0] if x.ndim == 3 else x for x in (fields["F"], fields["Q"]))
        P0, decays = stationary_cov(jnp.where(finite, F, 0), jnp.where(finite, Q, 0))
        return P0, directions, decays & (jnp.where(np.outer(~flags, flags), F, 0) == 0).all()

    def _system(self, y: Array) -> tuple[System, Integer]:
        """The form that the recursions take, and what is wrong with it.

        An invalid model is swapped for a harmless one, to be voided afterwards by its status.
        """
        model, y = cast((self, y), common_dtype(self, y))
        y, sound = y.reshape(len(y), -1), model._sound()
        model = jax.tree.map(lambda x: jnp.where(sound, x, 0), model)
        model = model._with_noise(model.Q, or_identity(model.R, sound))
        fields = model._transition(len(y))
        P0, directions, settles = model._start(fields)
        R = model.R if model.R.ndim < 2 else noise.dense(model.R, self.channels)
        fields |= {"y": y, "H": model.H, "R": R} | ({} if model.d is None else {"d": model.d})
        status = first_failure(
            (~sound | has_infinity(y), Status.INVALID_INPUT), (~settles, Status.UNSTABLE)
        )
        return assemble(fields, model.m0, P0, directions), status

    def _total(self, x: Array, method: str = "auto") -> Scalar:
        return _log_likelihood(self, x, method)

    def _terms(self, x: Array) -> Array:
        system, status = self._system(x)
        terms = forward(system, ("terms",), "auto").records["terms"]
        return jnp.where(status == Status.OK, terms.reshape(len(x), -1).sum(1), jnp.nan)

    def _information(self, build: Callable[[Vector], Self], at: Vector, like: Array) -> Information:
        gaps = jnp.where(jnp.isnan(like), jnp.nan, 0).astype(at.dtype)
        matrix = expected_information(lambda z: build(z)._system(gaps)[0], at, "auto")
        return Information(matrix.astype(at.dtype), factored=False)

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        model = cast(self, dtype := common_dtype(self))
        fields, keys = model._transition(steps), jax.random.split(key, 3)
        n = self.states
        P0, _, settles = model._start(fields)
        first = model.m0 + noise.draw(keys[0], P0, (n,), dtype)
        pushes = noise.draw(keys[1], fields["Q"], (steps, n), dtype)
        pushes += jnp.broadcast_to(fields.get("c", 0), pushes.shape)
        F = fields["F"]

        def step(x: Vector, row: tuple[Array, Vector]) -> tuple[Vector, Vector]:
            return mv(F[row[0]] if F.ndim == 3 else F, x) + row[1], x

        states = lax.scan(step, first, (jnp.arange(steps), pushes))[1]
        y = jax.vmap(mv, (0 if model.H.ndim == 3 else None, 0))(model.H, states)
        y += noise.draw(keys[2], model.R, y.shape, dtype)
        y += jnp.broadcast_to(0 if model.d is None else model.d, y.shape)
        valid = model._sound() & settles
        return jnp.where(valid, states, jnp.nan), jnp.where(valid, y, jnp.nan)

    def _first_cov(self) -> Matrix:
        """The finite part of the first state's covariance; NaN if there is no stationary one."""
        P0, _, settles = self._start(self._transition(None))
        return jnp.where(settles, P0, jnp.nan)

    def _first_belief(self) -> Belief:
        return believe(self.m0, *self._start(self._transition(None))[:2])

    def _linear_observation(self, belief: Belief, t: Array, y: Vector) -> tuple[Array, ...]:
        now = self._at(t)
        innovation = y - mv(now.H, belief.mean) - (0 if now.d is None else now.d)
        return innovation, now.H, noise.dense(now.R, self.channels)

    def _linear_transition(self, belief: Belief, t: Array) -> tuple[Array, ...]:
        fields = self._at(t)._transition(None)
        return mv(fields["F"], belief.mean) + fields.get("c", 0), fields["F"], fields["Q"]


@jax.jit(static_argnames="method")
def _log_likelihood(model: StateSpace, y: Array, method: str) -> Scalar:
    system, status = model._system(y)
    return jnp.where(status == Status.OK, total_log_likelihood(system, method), jnp.nan)
