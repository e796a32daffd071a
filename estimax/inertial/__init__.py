"""Inertial sensors: a ready attitude filter, and the noise of a sensor at rest."""

from estimax.inertial._attitude import Attitude, attitude
from estimax.inertial._tuning import Tuning

__all__ = ["Attitude", "Tuning", "attitude"]
