"""Ready state-space models. Each function returns a `StateSpace`, and they add with +."""

from estimax.models._continuous import Discretized, continuous, discretize
from estimax.models._kinematic import constant_acceleration, constant_velocity
from estimax.models._structural import arma, level, seasonal, trend

__all__ = [
    "Discretized",
    "arma",
    "constant_acceleration",
    "constant_velocity",
    "continuous",
    "discretize",
    "level",
    "seasonal",
    "trend",
]
