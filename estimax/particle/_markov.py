"""State-space models given by distributions."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
from jax import Array

from estimax._checks.arrays import all_finite, expect_function, stored
from estimax._checks.static import Static
from estimax._jax.padding import pad
from estimax._jax.residence import sample_of
from estimax._jax.trees import common_dtype, is_traced
from estimax._types import Data, Flag, Key, Matrix, Vector
from estimax.distributions._base import Build
from estimax.distributions._foreign import as_distribution
from estimax.kalman._kinds import arguments
from estimax.kalman._kinds.base import Dynamic
from estimax.particle._information import information
from estimax.particle._laws import Form, Law, Laws, always
from estimax.particle._learn import fit_by_particles


class MarkovModel(Dynamic):
    """x[0] ~ initial,  x[t+1] ~ transition(x[t], u[t]),  y[t] ~ observation(x[t], s[t]).

    The distributions may be estimax's, NumPyro's, or any with `log_prob` and `sample`. The state
    is an array of real or whole numbers, like a draw from `initial`. It goes to the routines of
    `particle`, to `kalman.simulate`, and with a `key` to `mle` and `crlb`.

    Args:
        initial: The distribution of the state at the first observation.
        transition: From a state, and a row of `u` if that is given, to a distribution of the next.
        observation: From a state, and a row of any `s`, to a distribution of a scalar or a vector.
        u: (T, k) or (T - 1, k) inputs; (T,) gives the function a scalar. `s` is alike, with T rows.

    >>> drift = lambda x: ex.Gaussian(0.9 * x, 0.02)
    >>> counts = ex.MarkovModel(ex.Gaussian(0, 0.1), drift, lambda x: ex.Poisson(18 * jnp.exp(x)))
    >>> result = ex.particle.filter(counts, [13, np.nan, 30], key=jax.random.key(0))
    >>> print(result.mean.round(1).ravel())
    [-0.2 -0.2  0.2]
    """

    u: Array | None
    s: Array | None
    _given: Any  # the three arguments, each a `Static`; or on the way into a program, `Laws`
    _form: Form = eqx.field(static=True)
    _needs_particles: ClassVar[bool] = True

    def __init__(
        self,
        initial: Any,
        transition: Callable[..., Any],
        observation: Callable[..., Any],
        *,
        u: Data = None,
        s: Data = None,
    ) -> None:
        as_distribution(initial, "initial must be")
        expect_function("transition", transition, "from the state to a distribution")
        expect_function("observation", observation, "from the state to a distribution")
        u, s = arguments.as_inputs("u", u), arguments.as_inputs("s", s)
        self.u, self.s = (None if x is None else stored(x) for x in (u, s))
        self._form = form = Form.of(initial, transition, observation, self.u, self.s)
        functions = always(initial), transition, observation
        shapes = (form.arguments(inputs, common_dtype()) for inputs in (None, self.u, self.s))
        self._given = tuple(Static(Law(f), *x) for f, x in zip(functions, shapes, strict=True))

    @property
    def channels(self) -> int:
        """m, the length of one observation."""
        return math.prod(self._form.seen)

    @property
    def states(self) -> int:
        """n, the number of entries in the state."""
        return math.prod(self._form.shape)

    def _functions(self) -> tuple[Any, Any, Any]:
        initial, transition, observation = (x.value.function for x in self._given)
        return initial(None), transition, observation

    def _per_step(self) -> dict[str, int]:
        return {name: len(x) for name in "us" if (x := getattr(self, name)) is not None}

    def _rows(self, length: int) -> dict[str, Array]:
        return {name: pad(getattr(self, name)[:length], length) for name in self._per_step()}

    def _accept(self, name: str, x: Data) -> Array:
        y = super()._accept(name, x)
        if not is_traced(y) and not isinstance(self._given, Laws):
            self._form.check_data(name, sample_of(y), self._functions()[2], self.s)
        return y

    def _traced(self, like: Array | None = None, draws: bool = False) -> Self:
        if isinstance(self._given, Laws):
            return self
        if is_traced(self):
            for function in self._given:
                function.note_changes()
        dtype = common_dtype(self, like)
        drawn = draws or like is None
        return self._with(
            _given=Laws.of(self._form, *self._functions(), self.u, self.s, dtype, drawn)
        )

    def _kernel(self) -> Laws:
        return self._given._with(u=self.u, s=self.s)

    def _sound(self) -> Flag:
        return all_finite(self.u, self.s)

    def _valid(self) -> Flag:
        return self._sound()

    def _terms(self, x: Array, length: Any = None) -> Array:
        raise ValueError(
            "A MarkovModel's likelihood is found by simulation, which needs a key. Use "
            "particle.filter or particle.learn, or pass key= to mle or crlb."
        )

    def _simulate(self, key: Key, steps: int) -> tuple[Array, Array]:
        return self._kernel().simulated(key, steps)

    def _fit_by_simulation(self, *args: Any) -> Any:
        return fit_by_particles(*args)

    def _simulated_information(
        self, build: Build, at: Vector, like: Array, key: Key, samples: int | None
    ) -> tuple[Matrix, Matrix]:
        return information(build, at, like, key, samples)
