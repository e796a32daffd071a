"""Wrappers that restrict the leaves of a start."""

from estimax.params._polynomials import Invertible, Stationary
from estimax.params._wrappers import Bounded, Covariance, Fixed, Positive

__all__ = ["Bounded", "Covariance", "Fixed", "Invertible", "Positive", "Stationary"]
