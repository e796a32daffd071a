"""The checked arguments of a routine that takes a model and its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._checks.arrays import as_data, as_key, expect_function, refuse_size
from estimax._checks.calls import call, trace_model
from estimax._jax.boundary import for_its_errors
from estimax._jax.namespace import on_host
from estimax._jax.padding import padded
from estimax._jax.programs import is_bare, settled
from estimax._jax.residence import is_off_host
from estimax._jax.tracing import Traced, trace
from estimax._jax.trees import Internal, common_dtype, to_host
from estimax._types import Data, Flag, Integer, Key, Model, Params, Vector
from estimax.distributions._base import Distribution
from estimax.distributions._foreign import as_distribution
from estimax.params._layout import Layout

_ALL_IN_ONE = " All the parameters come in the first, as a dict or an array: use p['a'] or p[0]."


class Family(NamedTuple):
    """The distributions that a model gives, as a function of the free scalars."""

    model: Any  # a pytree
    layout: Layout

    def __call__(self, flat: Vector) -> Distribution:
        return as_distribution(self.model(self.layout.unpack(flat)))

    def example(self) -> Distribution:
        """The one at the start, whose methods know how to treat them all."""
        return as_distribution(self.model(self.layout.plain))


class Problem(Internal):
    """A model, its parameters, and data or a template of them."""

    model: Any  # a pytree that is called with the parameters; a user's is a `Traced`
    layout: Layout
    data: Array
    length: Integer | None = None  # the rows of the data that are not padding, if there is any

    @classmethod
    def with_data(
        cls,
        model: Model,
        data: Data,
        start: Params,
        argument: str = "start",
        *,
        draws: bool = False,
        padded: bool = False,
    ) -> "Problem":
        """For a fit. The keywords are those of `_traced`."""
        expect_function("model", model, "from parameters to a distribution")
        layout, x = Layout.of(start, argument), as_data("data", data, allow_complex=True)

        def check(first: Distribution) -> Array:
            first._accept("data", x)
            return x

        dtype = np.finfo(common_dtype(layout, x)).dtype
        x = settled(x, np.result_type(dtype, 1j) if x.dtype.kind == "c" else dtype)
        return cls._traced(model, layout, dtype, argument, check, draws, padded)

    @classmethod
    def with_template(
        cls, model: Model, params: Params, like: Data, *, draws: bool = True, padded: bool = False
    ) -> "Problem":
        """For a bound or a simulation."""
        expect_function("model", model, "from parameters to a distribution")
        layout = Layout.of(params, "params")
        if like is not None:
            refuse_size(like)
            like = as_data("like", like, allow_complex=True)

        def check(first: Distribution) -> Array:
            if like is None:
                return np.zeros(first._shape(), common_dtype())  # type: ignore[return-value]
            first._check_shape("like", like)
            return like

        return cls._traced(model, layout, common_dtype(layout), "params", check, draws, padded)

    @classmethod
    def _traced(
        cls,
        model: Model,
        given: Layout,
        dtype: np.dtype,
        argument: str,
        check: Callable[[Distribution], Array],
        draws: bool,
        padded: bool,
    ) -> "Problem":
        """Trace the model. `check` vets its distribution, and gives the data.

        Args:
            draws: Whether the distribution will be drawn from.
            padded: Whether a bare call may add missing rows, if the distribution allows them.
        """
        layout, bare = settled(given, dtype), is_bare(given)
        problem = cls(None, layout, None)  # type: ignore[arg-type]

        def distribution(params: Params) -> Distribution:
            nonlocal problem
            first = as_distribution(call_on(model, argument, params))
            problem = problem._with(data=(x := check(first)))
            if padded and bare and not is_off_host(x) and first._extends(x) and len(x) > 1:
                with on_host():
                    problem = problem._with(data=np.asarray(x)).padded()
            return first._traced(problem.data, draws)

        traced = trace_model(distribution, layout.plain)
        problem = problem._with(model=traced)
        if not (bare and is_bare(problem) and problem._is_valid_now()):
            # With concrete parameters, the constructors that the model calls name what is wrong.
            built = lambda params: check(as_distribution(call_on(model, argument, params)))
            for_its_errors(built, given.plain)
        return problem

    def _is_valid_now(self) -> bool:
        with on_host():
            return bool(to_host(self, widened=True).valid)

    def padded(self, width: int | None = None) -> "Problem":
        """On the host, with missing rows added so that a similar length needs no new program.

        `width` is the number of values that a row costs, if that is more than its data.
        """
        data, length = padded(self.data, width or self.data.size // len(self.data))
        return self if length is None else self._with(data=data, length=length)

    def estimator(self, function: Callable[[Array], Any], target: Layout, key: Key) -> Traced:
        """A user's estimator, from simulated data to the target's free scalars and their `ok`."""
        x = jax.eval_shape(
            lambda self, key: self.build.example()._sample(key, self.data), self, key
        )
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), target)
        return trace(lambda x: zeros.read_estimate(call(function, x)), x)

    @property
    def size(self) -> Any:
        """The number of values in the data, without the padding."""
        if self.length is None:
            return self.data.size
        return self.data.size // len(self.data) * self.length

    @property
    def build(self) -> Family:
        """The distribution at given free scalars."""
        return Family(self.model, self.layout)

    @property
    def valid(self) -> Flag:
        """Whether the parameters, and the distribution that they give, make sense."""
        return self.layout.valid & self.build.example()._valid()


def call_on(function: Callable[..., Any], argument: str, params: Params, *more: Any) -> Any:
    """Call a user's function on the plain parameters, naming one that is absent."""
    try:
        return call(function, params, *more, hint=_ALL_IN_ONE)
    except KeyError as error:
        raise ValueError(f"{argument} has no entry {error}, which the function reads.") from error


def optional_key(key: Any) -> Key | None:
    return None if key is None else as_key(key)
