"""The checked arguments of a routine that takes a model and its parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from estimax._checks.arrays import as_key, cast, common_dtype, expect_function
from estimax._checks.calls import call
from estimax._checks.static import Static
from estimax._types import Data, Flag, Key, Model, Params, Vector
from estimax.distributions._base import Distribution
from estimax.distributions._foreign import as_distribution
from estimax.params._layout import Layout


class Problem(eqx.Module):
    """A model, its parameters, and data or a template of them."""

    model: Static
    layout: Layout
    data: Array

    @classmethod
    def with_data(
        cls, model: Model, data: Data, start: Params, argument: str = "start"
    ) -> "Problem":
        """For a fit. The data must be real."""
        layout, first = _probe(model, start, argument)
        x = first._accept("data", data)
        if jnp.iscomplexobj(x) or jnp.issubdtype(common_dtype(first), jnp.complexfloating):
            raise ValueError(
                "data or model is complex, but a likelihood fit expects real values. Use "
                "nonlinear_least_squares, or stack the real and imaginary parts."
            )
        return cls(Static(model), *cast((layout, x), common_dtype(layout, x)))

    @classmethod
    def with_template(cls, model: Model, params: Params, like: Data | None) -> "Problem":
        """For a bound or a simulation."""
        layout, first = _probe(model, params, "params")
        return cls(Static(model), cast(layout, common_dtype(layout)), first._template(like))

    def build(self, flat: Vector) -> Distribution:
        """The distribution at these free scalars."""
        return as_distribution(self.model(self.layout.unpack(flat)))

    @property
    def valid(self) -> Flag:
        """Whether the parameters, and the distribution that they give, make sense."""
        return self.layout.valid & self.build(self.layout.flat)._valid()


def _probe(model: Model, params: Params, argument: str) -> tuple[Layout, Distribution]:
    """Call the model once outside our traces, where its concrete values can be checked."""
    expect_function("model", model, "from parameters to a distribution")
    layout = Layout.of(params, argument)
    return layout, as_distribution(call_on(model, layout, argument))


def call_on(function: Callable[..., Any], layout: Layout, argument: str, *more: Any) -> Any:
    """Call a user's function on the plain parameters, naming one that is absent."""
    hint = " All the parameters come in the first, as a dict or an array: use p['a'] or p[0]."
    try:
        return call(function, layout.plain, *more, hint=hint)
    except KeyError as error:
        raise ValueError(f"{argument} has no entry {error}, which the function reads.") from error


def optional_key(key: Any) -> Key | None:
    return None if key is None else as_key(key)
