"""The names of a model's components and states. Models carry them aside from their pytree."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from estimax._checks.conversion import described


class Part(NamedTuple):
    """One component of a sum. Saved pickles name this class."""

    name: str
    states: tuple[str, ...]


Parts = tuple[Part, ...]


def as_parts(names: Sequence[str] | None, states: int) -> Parts | None:
    """A user's names for the states of one component, which takes that of the first."""
    if names is None:
        return None
    given = (names,) if isinstance(names, str) else names
    if not hasattr(given, "__len__") or not all(isinstance(name, str) for name in given):
        raise ValueError(f"names must be a list of words; got {described(names)}.")
    if len(given) != states or len(set(given)) != states:
        raise ValueError(
            f"names must be {states} different words, one for each state; got {names}."
        )
    words = tuple(map(str, given))
    return (Part(words[0], words),)


def named(model: Any, name: str, states: Sequence[str]) -> Any:
    """The model as one component with these names."""
    return model._with(_aside=(Part(name, tuple(states)),))


def parts_of(model: Any) -> Parts:
    """Its own, or one with made-up names."""
    return model._aside or (Part("x", model._space.names(model.states)),)


def stacked(first: Parts, second: Parts) -> Parts:
    """Those of a sum. A name that is taken gets a number, as in "seasonal 2"."""

    def unused(name: str, taken: list[str]) -> str:
        options = (name, *(f"{name} {i}" for i in range(2, len(taken) + 2)))
        taken.append(next(option for option in options if option not in taken))
        return taken[-1]

    parts, states = [x.name for x in first], [name for x in first for name in x.states]
    return first + tuple(
        Part(unused(x.name, parts), tuple(unused(name, states) for name in x.states))
        for x in second
    )
