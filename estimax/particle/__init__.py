"""Particle filtering, smoothing and learning, for models that no Gaussian belief can follow."""

from estimax.particle._filter import filter
from estimax.particle._learn import Learnt, learn
from estimax.particle._results import Filtered, Smoothed
from estimax.particle._smoother import smooth

__all__ = ["Filtered", "Learnt", "Smoothed", "filter", "learn", "smooth"]
