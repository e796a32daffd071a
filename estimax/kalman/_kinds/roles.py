"""What some states of a ready-made linear model stand for, where that changes a calculation."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Roles(NamedTuple):
    """Each field lists indices. Saved pickles name this class."""

    differenced: tuple[int, ...] = ()  # diffuse states that undo an ARIMA's differencing
    regressors: tuple[int, ...] = ()  # states whose columns of H are data; the others are constant
    held: tuple[int, ...] = ()  # entries of w that stay zero when a diagonal Q is learnt

    def beside(self, other: "Roles", states: int, pushes: int) -> "Roles":
        """For the sum with another model, whose states and noise follow this many."""
        joined = lambda a, b, shift: a + tuple(shift + i for i in b)
        return Roles(*map(joined, self, other, (states, states, pushes)))

    def after(self, changed: Iterable[str]) -> "Roles":
        """Those that still hold once these arguments have been replaced."""
        kept = lambda role, *names: role if set(names).isdisjoint(changed) else ()
        return Roles(
            kept(self.differenced, "diffuse"),
            kept(self.regressors, "H"),
            kept(self.held, "Q", "G", "tied"),
        )

    def diffuse_scales(self, states: int) -> np.ndarray:
        """The length of each diffuse direction, which only adds a constant to the likelihood.

        These cancel the log 2π of each value that differencing uses up, so that an ARIMA's
        likelihood is that of its differences, as Box and Jenkins define it.
        """
        return np.where(np.isin(np.arange(states), self.differenced), (2 * math.pi) ** -0.5, 1)

    def groups(self, tied: Iterable[int]) -> tuple[int, ...]:
        """Tied groups numbered from zero, with -1 for the entries that are held."""
        labels = [None if i in self.held else group for i, group in enumerate(tied)]
        order = [group for group in dict.fromkeys(labels) if group is not None]
        return tuple(-1 if group is None else order.index(group) for group in labels)
