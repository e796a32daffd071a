"""A user's loss on a filter's output, summed over records."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.calls import as_result, call
from estimax._checks.conversion import described
from estimax._jax.batching import map_chunks
from estimax._jax.programs import compiled_on_host
from estimax._jax.tracing import Traced, trace
from estimax._jax.trees import is_inexact
from estimax._types import Integer, Params, Scalar, Vector
from estimax.bounds._problem import call_on
from estimax.fit._objective import Objective
from estimax.kalman._filter import filter
from estimax.kalman._kinds.base import Dynamic
from estimax.kalman._learning.records import Stack, blanked, is_padding, observations
from estimax.kalman._smoother import smooth
from estimax.params._layout import Layout
from estimax.results._result import Result

# Records are differentiated side by side until they hold this many values between them.
_MOST_VALUES, _MOST_RECORDS = 2**23, 64


class Score(NamedTuple):
    """Of one record, or of each."""

    total: Scalar
    terms: Scalar  # the number of them in it
    status: Integer


@jax.custom_vjp
def _shielded(x: Array) -> Array:
    """A term that is NaN for want of a reference is left out, but its slope is still 0 × NaN."""
    return x


_shielded.defvjp(lambda x: (x, None), lambda _, slope: (jnp.where(jnp.isnan(slope), 0, slope),))


class Task(NamedTuple):
    """The user's functions."""

    model: Callable[..., Any]
    loss: Callable[..., Any] | None
    smooth: bool

    def run(self, params: Params, record: Any, blank: Any) -> Any:
        """The filter's result. `blank` is the record with gaps for its padding."""
        made = call_on(self.model, "start", params, record)
        if isinstance(made, Dynamic):
            return (smooth if self.smooth else filter)(made, observations(blank))
        if self.smooth or not isinstance(made, Result):
            wanted = "" if self.smooth else ", or the result of a filter"
            raise ValueError(
                f"model must return a state-space model{wanted}; got {described(made)}."
            )
        return made

    def score(self, params: Params, record: Any, padding: list[Integer | None]) -> Score:
        result = self.run(params, record, blank := blanked(record, padding))
        if self.loss is not None:
            result = jax.tree.map(lambda x: _shielded(x) if is_inexact(x) else x, result)
            terms = as_result("loss", call(self.loss, result, blank))
        elif hasattr(result, "log_likelihoods"):
            terms = -result.log_likelihoods
        else:
            raise ValueError(
                f"loss is needed: {described(result)} has no likelihood for each step."
            )
        if not jnp.issubdtype(terms.dtype, jnp.floating):
            raise ValueError(f"loss returns {terms.dtype}; expected real floating-point numbers.")
        counted = ~jnp.isnan(terms)
        pairs = zip(jax.tree.leaves(record), padding, strict=True)
        for x, rows in pairs:  # the terms have a time axis if it is as long as a record's
            if rows is not None and terms.shape[:1] in ((len(x),), (len(x) - 1,)):
                counted &= ~is_padding(terms, rows)
        total = jnp.where(counted, terms, 0).sum()
        return Score(total, counted.sum().astype(total.dtype), result.status.max())


class Loss(Objective):
    """The mean of all the terms of some records."""

    stacks: list[Stack]
    scorers: list[Traced]  # one for each stack
    chosen: Array | None = None  # the numbers of the records that count; -1 for none
    unit: Scalar | float = 1.0

    @classmethod
    def of(cls, task: Task, layout: Layout, stacks: list[Stack]) -> "Loss":
        one = lambda tree: jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)
        scorers = [trace(task.score, layout.plain, one(x.records), one(x.padding)) for x in stacks]
        return cls(layout, stacks, scorers)

    @property
    def records(self) -> int:
        return sum(len(stack.numbers) for stack in self.stacks)

    def loss(self, flat: Vector) -> Scalar:
        assert self.chosen is not None
        params, sums = self.layout.unpack(flat), jnp.zeros(2, flat.dtype)
        for stack, scorer in zip(self.stacks, self.scorers, strict=True):
            wanted = jnp.isin(stack.numbers, self.chosen)
            most = min(len(wanted), len(self.chosen))
            order = jnp.argsort(~wanted)[:most]
            # A record that is not wanted may not be sound, so a wanted one stands in for it.
            found = _scored(scorer, params, stack, jnp.where(wanted[order], order, order[0]))
            both = jnp.stack([found.total, found.terms]).astype(flat.dtype)
            sums += jnp.where(wanted[order][None], both, 0).sum(1)
        return sums[0] / jnp.maximum(sums[1], 1) / self.unit

    def scores(self, u: Vector) -> Score:
        """Of every record, in order."""
        return self._with(chosen=None, unit=None)._scores(u)

    @compiled_on_host
    def _scores(self, u: Vector) -> Score:
        params = self.layout.unpack(self.layout.decode(u))
        parts = [
            _scored(scorer, params, stack, jnp.arange(len(stack.numbers)))
            for stack, scorer in zip(self.stacks, self.scorers, strict=True)
        ]
        order = jnp.argsort(jnp.concatenate([stack.numbers for stack in self.stacks]))
        return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)


def _scored(scorer: Traced, params: Params, stack: Stack, indices: Array) -> Score:
    """Of these records of a stack. Reverse mode works on one chunk of them at a time."""
    values = sum(x.size for x in jax.tree.leaves(stack.records)) // len(stack.numbers)
    width = int(np.clip(_MOST_VALUES // max(values, 1), 1, _MOST_RECORDS))

    def one(index: Integer) -> Score:
        row = jax.tree.map(lambda x: jnp.asarray(x)[index], (stack.records, stack.padding))
        return scorer(params, *row)

    return map_chunks(one, indices, width)
