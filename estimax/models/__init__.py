"""Ready state-space models. Each function returns a `StateSpace`, and they add with +."""

from estimax.models._arima import arima, arma
from estimax.models._continuous import Discretized, continuous, discretize
from estimax.models._kinematic import constant_acceleration, constant_velocity
from estimax.models._regression import regression
from estimax.models._structural import cycle, level, seasonal, trend

__all__ = [
    "Discretized",
    "arima",
    "arma",
    "constant_acceleration",
    "constant_velocity",
    "continuous",
    "cycle",
    "discretize",
    "level",
    "regression",
    "seasonal",
    "trend",
]
