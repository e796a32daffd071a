"""Distributions whose Fisher information is exact."""

from estimax.distributions._gaussian import Gaussian
from estimax.distributions._rates import Exponential, Poisson

__all__ = ["Exponential", "Gaussian", "Poisson"]
