"""Distributions whose Fisher information is exact."""

from estimax.distributions._gaussian import Gaussian
from estimax.distributions._mixture import GaussianMixture
from estimax.distributions._prior import Flat
from estimax.distributions._rates import Exponential, Poisson

__all__ = ["Exponential", "Flat", "Gaussian", "GaussianMixture", "Poisson"]
