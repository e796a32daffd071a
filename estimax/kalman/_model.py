"""The linear Gaussian state-space model."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimax._checks.arrays import stored
from estimax._checks.covariance import checked_covariance
from estimax._jax.namespace import xp
from estimax._jax.padding import pad
from estimax._jax.programs import staged
from estimax._jax.trees import cast, common_dtype, fields_of, is_traced
from estimax._linalg import noise
from estimax._linalg.belief import Belief, believe
from estimax._linalg.information import Information
from estimax._linalg.lyapunov import stationary_cov
from estimax._linalg.small import mv, sandwich, symmetric
from estimax._linalg.student import thickened
from estimax._types import Data, Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.distributions._base import Build, Expansion, Trial
from estimax.kalman._kinds import arguments
from estimax.kalman._kinds.arguments import RANKS, TRANSITION
from estimax.kalman._kinds.base import Sequential
from estimax.kalman._kinds.parts import as_parts
from estimax.kalman._kinds.roles import Roles
from estimax.kalman._kinds.sum import summed
from estimax.kalman._kinds.ties import Ties, stationary_mean, stationary_part
from estimax.kalman._likelihood import expansion, scalar
from estimax.kalman._likelihood.family import Family
from estimax.kalman._likelihood.information import expected_information
from estimax.kalman._likelihood.score import total_log_likelihood
from estimax.kalman._recursion.driver import Record
from estimax.kalman._recursion.forward import forward
from estimax.kalman._recursion.plan import Method
from estimax.kalman._recursion.step import Observation, Step, Transition
from estimax.kalman._recursion.system import System, assemble, time_first, time_last
from estimax.results._status import Status, first_failure, inherited

# Forward mode costs the square of the parameters, so the scalar filter takes no more than this.
_MOST_SCALAR_PARAMETERS = 8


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
        m0: (n,) mean of the state at the first observation. By default it is zero, or with a
            stationary start the mean at which the first control holds the state.
        P0: Its covariance, "stationary", or "diffuse" for no knowledge at all.
        G: (n, q) noise gain; a vector is one column. The identity by default.
        B: (n, k) control gain; a vector is one column. The identity by default.
        u: (k,) constant control, or (T, k); (T,) if k is one.
        d: (m,) constant offset, or (T, m); (T,) if m is one.
        diffuse: n booleans that make just those states diffuse; P0 covers the others.
        tied: A label for each entry of w. Entries with the same label share one variance when a
            diagonal Q is learnt.
        dof: Makes v Student-t, channel by channel, with these degrees of freedom: one number, or
            (m,) with infinity for a Gaussian channel. R then holds squared scales, and must be
            diagonal. Outliers lose their pull, and results become approximate.
        names: One for each state, for results to show.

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
    _ties: Ties = eqx.field(static=True, default=Ties())
    dof: Array | None = None
    _roles: Roles = eqx.field(static=True, default=Roles())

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
        dof: Data = None,
        names: Sequence[str] | None = None,
    ) -> None:
        F = arguments.as_transition(F)
        n = F.shape[-1]
        settles = m0 is None and isinstance(P0, str)
        m0, P0, self.diffuse = arguments.as_start(m0, P0, diffuse, n)
        self._ties = Ties(mean=self._finite_states if settles else ())
        H = arguments.as_matrix("H", H, None, n)
        G = None if G is None else arguments.as_matrix("G", G, n, None)
        B = None if B is None else arguments.as_matrix("B", B, n, None)
        if B is not None and u is None:
            raise ValueError("B was given without u; expected the controls too.")
        m, q = H.shape[-2], n if G is None else G.shape[-1]
        u = None if u is None else arguments.as_signal("u", u, n if B is None else B.shape[-1])
        d = None if d is None else arguments.as_signal("d", d, m)
        Q = checked_covariance("Q", Q, q, per_step=True)
        R = checked_covariance("R", R, m, per_step=True)
        self.tied = None if tied is None else arguments.as_labels(tied, q)
        self.dof = arguments.as_dof(dof, R, m)
        fields = {"F": F, "H": H, "Q": Q, "R": R, "G": G, "B": B, "u": u, "d": d}
        vars(self).update(jax.tree.map(stored, fields | {"m0": m0, "_P0": P0}))
        self._roles = Roles()
        self._label(as_parts(names, n))
        self._refuse_unstable()
        if self._ties.mean and u is not None:
            self.m0 = stationary_mean(self)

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
        fields = fields_of(self)
        if self._is_exact and (swapped := arguments.swapped(fields, changes)) is not None:
            if any(roles := fields["_roles"]):
                swapped["_roles"] = roles.after(changes)
            model = self._with(**swapped)
            if "F" in changes and fields["_P0"] is None:
                model._refuse_unstable()
            return model._retied(fields["_ties"], changes)
        # A new P0 speaks for the whole start unless only some states were diffuse.
        flags = {} if "P0" in changes and all(self.diffuse) else {"diffuse": self.diffuse}
        given: dict[str, Any] = self._fields() | flags
        given |= {k: getattr(self, k) for k in ("m0", "P0", "tied", "dof")}
        if isinstance(changes.get("P0"), str) and (self._ties.mean or _is_zero(self.m0)):
            given["m0"] = None
        model = StateSpace(**given | changes)
        if model.states == self.states:
            parts = model._aside if "names" in changes else self._aside
            model = model._with(_roles=self._roles.after(changes), _aside=parts)
        mean, cov, future = self._ties
        kept = lambda ties, *names: () if any(k in changes for k in (*names, "diffuse")) else ties
        future = future if np.shape(model.F) == np.shape(self.F) else None
        ties = Ties(model._ties.mean or kept(mean, "m0", "P0"), kept(cov, "P0"), future)
        return model._retied(ties, changes)

    def _retied(self, ties: Ties, changed: Iterable[str]) -> Self:
        """With these ties, and with what follows from the fields that have changed."""
        model = self if ties is fields_of(self)["_ties"] else self._with(_ties=ties)
        if ties.mean and not {"F", "B", "u"}.isdisjoint(changed):
            model = model._with(m0=stationary_mean(model))
        if ties.cov and not {"F", "G", "Q"}.isdisjoint(changed):
            model = model._with(_P0=stationary_part(model))
        return model

    def _with_noise(self, Q: Array, R: Array) -> Self:
        return self._with(Q=Q, R=R)._retied(self._ties, ("Q",))

    def __add__(self, other: "StateSpace") -> "StateSpace":
        """The model of the sum of two independent signals; their states are stacked."""
        if not isinstance(other, StateSpace):
            return NotImplemented
        return summed(StateSpace, self, other)

    @property
    def _is_exact(self) -> bool:
        return self.dof is None

    @property
    def _stationary(self) -> bool:
        return self._P0 is None and not all(self.diffuse)

    @property
    def _finite_states(self) -> tuple[int, ...]:
        return tuple(i for i, diffuse in enumerate(self.diffuse) if not diffuse)

    @property
    def _future(self) -> int | None:
        return self._ties.future

    def _noise_size(self) -> int:
        return self.states if self.G is None else self.G.shape[-1]

    def _groups(self) -> tuple[int, ...]:
        return self._roles.groups(self.tied or super()._groups())

    def _check_history(self, name: str, length: int) -> None:
        if length < (needed := sum(self.diffuse[i] for i in self._roles.differenced)):
            raise ValueError(
                f"{name} has {length} steps, but the model's differencing uses up {needed}. "
                "Supply a longer record, or lower d or D."
            )

    def _steps(self, steps: int | None = None, name: str = "steps") -> int:
        if self._roles.regressors and steps not in (None, rows := len(self.H)):
            raise ValueError(
                f"The regressors X have {rows} rows, but {name} has {steps} steps. Give a row for "
                "each; forecast takes the future regressors as X=."
            )
        return super()._steps(steps, name)

    def _counted(self, x: Array) -> Integer:
        return super()._counted(x) - sum(self.diffuse)

    def _refuse_unstable(self) -> None:
        if not self._stationary or is_traced(self.F):
            return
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

    def _valid(self) -> Flag:
        return self._sound() & self._start(self._dynamics(None))[2]

    def _dynamics(self, T: int | None) -> Step:
        """F, the covariance that the state gains, and its drift c: for T steps, or the first."""
        given = {k: x for k, x in self._fields().items() if k in TRANSITION}
        for k in self._per_step().keys() & given.keys():
            # The last transition leads past the data, so any value serves.
            given[k] = pad(given[k], 1, 0)[0] if T is None else pad(given[k][:T], T, 0)

        def each(function: Callable[[Array, Array], Array], a: str, b: str) -> Array:
            per_step = [given[k].ndim > RANKS[k] for k in (a, b)]
            if not any(per_step):
                return function(given[a], given[b])
            pairs = zip((given[a], given[b]), per_step, strict=True)
            return time_first(function(*time_last([x if has else x[None] for x, has in pairs])))

        Q = given["Q"] = noise.dense(given["Q"], self._noise_size())
        if "G" in given:
            Q = each(lambda G, Q: symmetric(sandwich(G, Q)), "G", "Q")
        return Step(F=given["F"], Q=Q, c=each(mv, "B", "u") if "B" in given else given.get("u"))

    def _start(self, dynamics: Step) -> tuple[Matrix, Matrix | None, Flag]:
        """The first state's finite covariance, its diffuse directions, and whether those exist."""
        flags, dtype = np.array(self.diffuse), dynamics.F.dtype
        axes = np.diag(self._roles.diffuse_scales(self.states))
        directions = xp.asarray(axes[:, flags], dtype) if flags.any() else None
        finite = np.outer(~flags, ~flags)
        if not self._stationary:
            P0 = xp.zeros(finite.shape, dtype) if self._P0 is None else self._P0
            return xp.where(finite, noise.dense(P0, self.states), 0), directions, xp.array(True)
        P0, decays = stationary_cov(*self._settling(dynamics))
        fed = xp.where(np.outer(~flags, flags), _first(dynamics.F), 0)
        return P0, directions, decays & (fed == 0).all()

    def _settling(self, dynamics: Step) -> tuple[Matrix, Matrix]:
        """The F and Q under which a stationary start is stationary."""
        finite = ~np.logical_or.outer(self.diffuse, self.diffuse)
        return xp.where(finite, _first(dynamics.F), 0), xp.where(finite, _first(dynamics.Q), 0)

    def _first_cov(self) -> Matrix:
        """The finite part of the first state's covariance; NaN if there is no stationary one."""
        P0, _, settles = self._start(self._dynamics(None))
        return xp.where(settles, P0, xp.nan)

    def _first_belief(self) -> Belief:
        return believe(self.m0, *self._start(self._dynamics(None))[:2])

    def _observation(self, belief: Belief, y: Vector) -> Observation:
        return Step(H=self.H, R=noise.dense(self.R, self.channels), d=self.d).observation(belief)

    def _transition(self, belief: Belief) -> Transition:
        return self._dynamics(None).transition(belief)

    def _next_from(self, point: Vector, white: Vector) -> Vector:
        push = noise.colour(self.Q, white[None])[0]
        mean = self._transition(self._known(point)).mean
        return mean + (push if self.G is None else mv(self.G, push))

    def _seen_from(self, point: Vector) -> tuple[Vector, Array]:
        return super()._seen_from(point)[0], self.R

    def _system(self, y: Array, length: Integer | None = None) -> tuple[System, Integer]:
        model, y, status = self._harmless(y)
        system, settles = model._assembled(model._dynamics(len(y)), y, length)
        return system, first_failure(inherited(status), (~settles, Status.UNSTABLE))

    def _system_near(
        self, y: Array, length: Integer | None, valid: Flag | None, P0: Matrix | None
    ) -> tuple[System, tuple[Matrix, ...]]:
        """The system, unchecked. A stationary start is held at `P0`, and its F and Q are given."""
        model, y = self._with_data(y)
        model = model if valid is None else model._stand_in(valid)
        dynamics, settling = model._dynamics(len(y)), ()
        if self._stationary:
            model, settling = model._with(_P0=P0), model._settling(dynamics)  # type: ignore[assignment]
        return model._assembled(dynamics, y, length)[0], settling

    def _assembled(self, dynamics: Step, y: Array, length: Integer | None) -> tuple[System, Flag]:
        P0, directions, settles = self._start(dynamics)
        R = self.R if self.R.ndim < 2 else noise.dense(self.R, self.channels)
        fields = dynamics._replace(y=y, H=self.H, R=R, d=self.d)
        return assemble(fields, self.m0, P0, directions, length), settles

    def _total(
        self, x: Array, length: Integer | None = None, method: Method = Method.AUTO
    ) -> Scalar:
        return _log_likelihood(self, x, length, method)

    def _walked(
        self,
        y: Array,
        keep: tuple[str, ...],
        length: Integer | None = None,
        method: Method = Method.AUTO,
    ) -> tuple[Self, Record, Integer]:
        model, report, status = super()._walked(y, keep, length, method)
        unstable = ~model._start(model._dynamics(None))[2], Status.UNSTABLE
        return model, report, first_failure(inherited(status), unstable)

    def _terms(
        self, x: Array, length: Integer | None = None, method: Method = Method.AUTO
    ) -> Array:
        if not self._is_exact:
            return super()._terms(x, length, method)
        system, status = self._system(x, length)
        terms = forward(system, ("terms",), method).records.terms
        return xp.where(status == 0, terms.reshape(len(x), -1).sum(1), xp.nan)

    def _method(self, at: Vector) -> Any:
        """The module that gives the likelihood's `value` and can `expand` it."""
        is_scalar = self.states == self.channels == 1 and len(at) <= _MOST_SCALAR_PARAMETERS
        return scalar if is_scalar else expansion

    def _value(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Scalar:
        if not self._is_exact:
            return super()._value(build, at, x, length)
        return self._method(at).value(Family(build, x, length), at)

    def _expansion(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Expansion:
        if not self._is_exact:
            return super()._expansion(build, at, x, length)
        return self._method(at).expand(Family(build, x, length), at)

    def _trial(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Trial:
        if not self._is_exact:
            return super()._trial(build, at, x, length)
        return self._method(at).try_out(Family(build, x, length), at)

    def _information(
        self, build: Build, at: Vector, like: Array, length: Integer | None
    ) -> Information | None:
        if not self._is_exact:
            return None
        gaps = xp.where(xp.isnan(like), xp.nan, 0).astype(at.dtype)
        matrix = expected_information(Family(build, gaps, length), at)
        return Information(matrix.astype(at.dtype), factored=False)

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        model = cast(self, dtype := common_dtype(self))
        fields, keys = model._dynamics(steps), jax.random.split(key, 3)
        n = self.states
        P0, _, settles = model._start(fields)
        first = model.m0 if all(self.diffuse) else model.m0 + noise.draw(keys[0], P0, (n,), dtype)
        pushes = noise.draw(keys[1], fields.Q, (steps, n), dtype)
        pushes += jnp.broadcast_to(0 if fields.c is None else fields.c, pushes.shape)
        F = fields.F

        def step(x: Vector, row: tuple[Array, Vector]) -> tuple[Vector, Vector]:
            return mv(F[row[0]] if F.ndim == 3 else F, x) + row[1], x

        states = lax.scan(step, first, (jnp.arange(steps), pushes))[1]
        y = jax.vmap(mv, (0 if model.H.ndim == 3 else None, 0))(model.H, states)
        y += thickened(keys[2], noise.draw(keys[2], model.R, y.shape, dtype), model.dof)
        y += jnp.broadcast_to(0 if model.d is None else model.d, y.shape)
        valid = model._sound() & settles
        return jnp.where(valid, states, jnp.nan), jnp.where(valid, y, jnp.nan)


def _is_zero(x: Array) -> bool:
    return not is_traced(x) and not np.asarray(x).any()


def _first(matrices: Array) -> Matrix:
    return matrices[0] if matrices.ndim == 3 else matrices


@staged
def _log_likelihood(model: StateSpace, y: Array, length: Integer | None, method: Method) -> Scalar:
    if not model._is_exact:
        return model._terms(y, length).sum()
    system, status = model._system(y, length)
    return xp.where(status == 0, total_log_likelihood(system.unpadded(), method), xp.nan)
