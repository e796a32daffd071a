"""A linear mode with its products and square roots taken beforehand, outside the loop over time."""

from typing import Any, ClassVar

from jax import Array

from estimax._jax.namespace import xp
from estimax._jax.trees import Internal
from estimax._linalg.belief import Belief
from estimax._linalg.factor import square_root
from estimax._linalg.noise import dense
from estimax._types import Vector
from estimax.kalman._kinds.space import FLAT, Space
from estimax.kalman._recursion.step import Observation, Step, Transition
from estimax.kalman._recursion.system import by_rank, time_first, time_last


class Linear(Internal):
    """It has those hooks of a `Sequential` that a filter's step uses."""

    constant: Step
    varying: Step | None
    dof: Array | None
    _space: ClassVar[Space] = FLAT

    @classmethod
    def of(cls, model: Any, length: int) -> "Linear":
        """From a `StateSpace`, for this many steps."""
        model = model._fitted_to(length)
        fields, R = model._dynamics(length), dense(model.R, model.channels)
        roots = {"Q_root": _root(fields.Q), "R_root": _root(R)}
        return cls(*by_rank(fields._replace(H=model.H, R=R, d=model.d, **roots)), model.dof)

    @property
    def _is_exact(self) -> bool:
        return self.dof is None

    def _rows(self, length: int) -> dict[str, Any]:
        return {"varying": self.varying}

    def _observation(self, belief: Belief, y: Vector) -> Observation:
        return self.constant.joined(self.varying).observation(belief)  # type: ignore[arg-type]

    def _transition(self, belief: Belief) -> Transition:
        return self.constant.joined(self.varying).transition(belief)  # type: ignore[arg-type]


def _root(cov: Array) -> Array:
    cov = xp.stop_gradient(cov)
    return square_root(cov) if cov.ndim == 2 else time_first(square_root(time_last(cov)))
