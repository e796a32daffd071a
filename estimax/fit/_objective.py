"""What a search minimises, and the local coordinates in which it is expanded."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._jax.namespace import by_driver, xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.tracing import Traced
from estimax._jax.trees import Internal
from estimax._linalg.information import Information, Inverse
from estimax._linalg.small import mv
from estimax._types import Mask, Matrix, Scalar, Vector
from estimax.distributions._base import Expansion, Trial, expand_by_autodiff
from estimax.params._layout import Layout

# Up to this many parameters, the host takes values from the expansion and compiles nothing more.
_FEW_PARAMETERS = 32


class Chart(NamedTuple):
    """Free scalars as a function of local coordinates z, which are zero at `u`.

    A search coordinate has no slope on its limit, so there z moves the parameter linearly inward,
    scaled so that the objective's slope is a half.
    """

    layout: Layout
    u: Vector
    edge: Vector  # for a coordinate on its limit, its scale there; else zero
    inward: Matrix | None = None  # see `prepared`

    @property
    def on_edge(self) -> Mask:
        return self.edge > 0

    @property
    def origin(self) -> Vector:
        return xp.zeros_like(self.u)

    def prepared(self) -> "Chart":
        """With what does not depend on z worked out, so that the host need not compile it."""
        return self._replace(inward=self._inward()) if self.layout.restricted else self

    def _inward(self) -> Matrix:
        if self.inward is not None:
            return self.inward
        return self.layout.derivatives(self.u)[1] * self.edge[None] * (self.edge[None] / 2)

    def __call__(self, z: Vector) -> Vector:
        if not self.layout.restricted:
            return self.layout.decode(self.u + z)
        return self.layout.decode(self.u + xp.where(self.on_edge, 0, z)) + mv(self._inward(), z)

    def jacobian(self) -> Matrix:
        """At the origin."""
        return xp.where(self.on_edge[None], self._inward(), self.layout.derivatives(self.u)[0])

    def in_free_scalars(self, inverse: Inverse) -> Inverse:
        """A covariance of z as one of the free scalars."""
        direct = not self.layout.restricted and self.layout.units is None
        return inverse if direct else inverse.mapped(self.jacobian())

    def with_edges(self, information: Information) -> Information:
        """Hold coordinates on their limit apart from the rest, each with a one-sided error.

        Its error is the z at which z/2 + curvature z²/2, the rise of the objective, reaches a half.
        """
        on_edge, values = self.on_edge, information.values
        curvature = (values**2).sum(0) if information.factored else xp.diag(values)
        precision = xp.where(on_edge, 0.5 + xp.sqrt(0.25 + xp.maximum(curvature, 0)), 0)
        values = xp.where(on_edge[None], 0, values)
        if information.factored:
            return Information(xp.concatenate([values, xp.diag(precision)]), factored=True)
        return Information(xp.where(on_edge[:, None], 0, values) + xp.diag(precision**2), False)


class Objective(Internal):
    """A function to minimise over a layout's free scalars. All that it depends on are its leaves.

    The host calls `value` and `expand`, which compile what they need.
    """

    layout: Layout

    @property
    def kinked(self) -> bool:
        """Whether its slope may jump."""
        return False

    def loss(self, flat: Vector) -> Scalar:
        """Within a program, the function itself: differentiable in every mode."""
        raise NotImplementedError

    def __call__(self, u: Vector) -> Scalar:
        """`loss`, in search coordinates."""
        return self.loss(self.layout.decode(u)).astype(u.dtype)

    @compiled_on_host
    def value(self, u: Vector) -> Scalar:
        """The same, where no derivative will be taken."""
        return self(u)

    @compiled_on_host
    def slope(self, u: Vector) -> tuple[Scalar, Vector]:
        """With its gradient."""
        return jax.value_and_grad(self.__call__)(u)

    @compiled_on_host
    def expand(self, chart: Chart) -> Expansion:
        """At the chart's origin."""
        return expand_by_autodiff(lambda z: self.loss(chart(z)).astype(z.dtype), chart.origin)

    def try_out(self, chart: Chart) -> Trial:
        """On the host, the same in two stages."""
        return Trial.of(self.expand(chart))


class Plain(Objective):
    """Any function of the free scalars, given as a pytree."""

    function: Traced

    def loss(self, flat: Vector) -> Array:
        return self.function(flat)


def evaluators(objective: Objective, approximate: Any, dtype: Any) -> tuple[Any, Any]:
    """The objective's value at u, and its expansion at (u, edge): by `approximate`, if given."""
    how = approximate or type(objective).expand
    expand = lambda u, edge: how(objective, Chart(objective.layout, u, edge))
    if by_driver(objective.layout.size > _FEW_PARAMETERS or approximate is not None, True):
        return by_driver(objective.value, jax.jit(lambda u: objective.value(u))), expand

    tried: dict[bytes, Trial] = {}

    def value_at(u: Vector) -> Scalar:
        if len(tried) > 1:  # a line search ends on one of its last two trials
            del tried[next(iter(tried))]
        chart = Chart(objective.layout, u := u.astype(dtype), np.zeros_like(u))  # type: ignore[arg-type]
        trial = tried[u.tobytes()] = objective.try_out(chart)
        return trial.value

    def recall(u: Vector, edge: Vector) -> Expansion:
        trial = None if edge.any() else tried.get(u.tobytes())
        return expand(u, edge) if trial is None else trial.finish()

    return value_at, recall
