"""Inertial sensors: a ready attitude filter, and the noise of a sensor at rest."""

from estimax.inertial._allan import Allan, allan_deviation
from estimax.inertial._attitude import Attitude, attitude
from estimax.inertial._tuning import Tuning

__all__ = ["Allan", "Attitude", "Tuning", "allan_deviation", "attitude"]
