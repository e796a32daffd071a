"""The protocol through which fits and bounds see a distribution."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import as_data, as_key, refuse_size, stored
from estimax._jax.meshes import unplaced
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.trees import Module, widened
from estimax._linalg.information import Information
from estimax._types import Data, Flag, Integer, Key, Matrix, Scalar, Vector
from estimax.results._precision import precisely

Build = Any
"""From parameters to distributions of one kind. On the host it must be a pytree."""

_MOST_BY_PAIRS = 2  # parameters, past which a Hessian runs faster through reverse mode


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian at a point."""

    value: Scalar
    gradient: Vector
    hessian: Matrix


class Trial(NamedTuple):
    """On the host, an expansion that has got as far as its value. A search may want no more."""

    value: Scalar
    finish: Callable[[], Expansion]

    @classmethod
    def of(cls, whole: Expansion) -> "Trial":
        return cls(whole.value, lambda: whole)


def _by_pairs(function: Callable[[Vector], Scalar], at: Vector) -> Expansion:
    """Forward mode twice, along each pair of axes. A long density compiles far sooner."""

    def along(first: Any, second: Any) -> tuple[Scalar, Scalar, Scalar]:
        sloped = lambda z: jax.jvp(function, (z,), (first,))
        (value, slope), (_, bend) = jax.jvp(sloped, (at,), (second,))
        return value, slope, bend

    axes, (i, j) = np.eye(len(at), dtype=at.dtype), np.tril_indices(len(at))
    value, slopes, bends = jax.vmap(along, out_axes=(None, 0, 0))(axes[i], axes[j])
    place = np.zeros(axes.shape, int)
    place[i, j] = place[j, i] = np.arange(len(i))
    return Expansion(value, slopes[place[0]].astype(at.dtype), bends[place].astype(at.dtype))


def expand_by_autodiff(
    function: Callable[[Vector], Scalar], at: Vector, inner: Callable[..., Any] = jax.grad
) -> Expansion:
    """All three from one pass. With `jax.jacfwd` for the `inner` derivative, it stores nothing."""
    if len(at) <= _MOST_BY_PAIRS:
        return _by_pairs(function, at)

    def gradient(z: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        slope, value = inner(lambda z: (function(z),) * 2, has_aux=True)(z)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(at)
    return Expansion(value, slope, hessian)


@compiled_on_host
def _value(build: Build, at: Vector, x: Array, length: Integer | None) -> Scalar:
    return build(at)._total(x, length)


@compiled_on_host
def _expansion(build: Build, at: Vector, x: Array, length: Integer | None) -> Expansion:
    return expand_by_autodiff(lambda z: build(z)._total(x, length), at)


class Distribution(Module):
    """A distribution of a whole data set, in which NaN marks a missing entry."""

    # Where a method takes a `length`, the rows of the data from there on are all missing. It may
    # skip them.

    _read_only: ClassVar[bool] = True
    _recursive: ClassVar[bool] = False  # whether its density is a loop over the rows
    _kinked: ClassVar[bool] = False  # whether its slope in its parameters may jump

    @precisely
    def log_prob(self, x: Data) -> Scalar:
        """The total log-density of the entries of `x` that are not NaN."""
        x = stored(self._accept("x", x))
        return unplaced(lambda model, x: model._total(x), *widened((self._traced(x), x)))

    @precisely
    def sample(self, key: Key, like: Data | None = None) -> Array:
        """One data set; with `like`, one that has its shape and its gaps."""
        given = widened((self._traced(), as_key(key), self._template(like)))
        return unplaced(lambda model, *rest: model._sample(*rest), *given)

    def _sample(self, key: Key, like: Array) -> Array:
        return jnp.where(jnp.isnan(like), jnp.nan, self._draw(key, like).reshape(like.shape))

    def _accept(self, name: str, x: Data) -> Array:
        """`x` as an array whose shape and values suit this distribution."""
        x = as_data(name, x)
        self._check_shape(name, x)
        return x

    def _template(self, like: Data | None) -> Array:
        """Data with the shape and gaps that a bound refers to."""
        if like is None:
            return jnp.zeros(self._shape())
        refuse_size(like)
        like = as_data("like", like, allow_complex=True)
        self._check_shape("like", like)
        return like

    def _check_shape(self, name: str, x: Array) -> None:
        shape = self._shape()
        if x.shape[x.ndim - len(shape) :] != shape:
            raise ValueError(
                f"{name} has shape {x.shape}, but the {type(self).__name__}'s parameters have "
                f"shape {shape}; expected that shape, or independent rows of it."
            )

    def _traced(self, like: Array | None = None, draws: bool = False) -> Self:
        """With the user's functions as they are now: a pytree of arrays, for data like this."""
        return self

    def _extends(self, x: Array) -> bool:
        """Whether rows could be added to these data."""
        return x.ndim > len(self._shape())

    def _counted(self, x: Array) -> Integer:
        """The number of values that the density is of."""
        return (~xp.isnan(x)).sum()

    def _total(self, x: Array, length: Integer | None = None) -> Scalar:
        return self._terms(x).sum()

    def _padded_terms(self, x: Array, length: Integer | None) -> Array:
        return self._terms(x)

    def _value(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Scalar:
        """The log-density of `build(at)`, where no derivative will be taken."""
        return _value(build, at, x, length)

    def _expansion(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Expansion:
        """The log-density of `build(z)` around `at`."""
        return _expansion(build, at, x, length)

    def _trial(self, build: Build, at: Vector, x: Array, length: Integer | None) -> Trial:
        """The same in two stages, by the same programs."""
        return Trial.of(self._expansion(build, at, x, length))

    def _shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _terms(self, x: Array) -> Array:
        """Log-densities that add up to the total and whose scores are uncorrelated."""
        raise NotImplementedError

    def _draw(self, key: Key, like: Array) -> Array:
        raise NotImplementedError

    def _valid(self) -> Flag:
        """Whether the parameters define a distribution with a density."""
        raise NotImplementedError

    def _limits(self) -> tuple[Any, Any]:
        """The range of each entry, for use as a prior."""
        return -jnp.inf, jnp.inf

    def _scatter(self, levels: np.ndarray) -> Array | None:
        """For use as a prior: rows of values at these levels in (0, 1), if that needs no draws."""
        return None

    # A distribution whose density has to be simulated supplies these two.
    _fit_by_simulation: ClassVar[Any] = None  # of a problem, a key, an optimiser and `max_steps`
    _simulated_information: ClassVar[Any] = None  # as `bounds` calls it

    def _information(
        self, build: Build, at: Vector, like: Array, length: Integer | None
    ) -> Information | None:
        """The expected information on z in `build(z)`, which is this at `at`; None if not known."""
        return None
