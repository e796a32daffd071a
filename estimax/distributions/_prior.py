"""A prior over a pytree of parameters, seen as a distribution of one flat vector."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimax._checks.arrays import as_array
from estimax._checks.covariance import as_covariance
from estimax._jax.meshes import unplaced
from estimax._jax.namespace import is_certain, xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.trees import Internal, cast, common_dtype, widened
from estimax._types import Data, Flag, Key, Matrix, Params, Scalar, Vector
from estimax.distributions._base import Distribution
from estimax.distributions._foreign import Foreign, TracedForeign, as_distribution
from estimax.distributions._gaussian import Gaussian
from estimax.distributions._rates import Poisson
from estimax.params._layout import Layout


class Flat(Distribution):
    """The improper prior with constant density. The posterior mode is then the MLE.

    Args:
        around: A value with the parameter's shape and rough size, where the search begins.

    >>> posterior = ex.bayes.posterior(lambda m: ex.Gaussian(m, 1), ex.Flat(), [1, 3])
    >>> print(f"{posterior.mode:.3f}")
    2.000
    """

    around: Array

    def __init__(self, around: Data = 0.0) -> None:
        self.around = as_array("around", around)

    def _shape(self) -> tuple[int, ...]:
        return self.around.shape

    def _valid(self) -> Flag:
        return xp.isfinite(self.around).all()

    def _terms(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _draw(self, key: Key, like: Array) -> Array:
        size = jnp.where(self.around == 0, 1, jnp.abs(self.around))
        return self.around + size * jax.random.cauchy(key, like.shape, common_dtype(self))

    def _scatter(self, levels: np.ndarray) -> Array:
        around = self.around[None]
        cauchy = np.tan(np.pi * (levels - 0.5)).astype(around.dtype)
        return around + xp.where(around == 0, 1, xp.abs(around)) * cauchy


def _is_distribution(node: Any) -> bool:
    return callable(getattr(node, "log_prob", None))


def _improper(part: Distribution) -> bool:
    return isinstance(part, Flat) or (isinstance(part, Foreign) and not part._drawable())


def _checked_shape(part: Distribution, proper: bool) -> tuple[int, ...]:
    """The shape of the parameter that this is a prior for."""
    if isinstance(part, Poisson) or (isinstance(part, Foreign) and part._discrete()):
        raise ValueError("prior is discrete; expected a density over real parameters.")
    if isinstance(part, Foreign) and getattr(part._support(), "event_dim", 0) > 0:
        raise ValueError(
            "prior ties its entries together, as on a simplex; expected a range for each."
        )
    if proper and _improper(part):
        raise ValueError("prior is improper; expected one that can be drawn from.")
    if isinstance(part, Gaussian):
        as_covariance("The prior's cov", part.cov, definite=True)
        as_array("The prior's mean", part.mean)
    if isinstance(part, Foreign) and _improper(part) and not hasattr(part.inner, "batch_shape"):
        return ()
    return part._shape()


@compiled_on_host
def _draws(part: Distribution, like: Array, seed: int, count: int) -> Array:
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.vmap(lambda key: part._draw(key, like))(keys)


class Prior(Internal):
    """Independent distributions, one for each leaf of the parameters."""

    parts: tuple[Distribution, ...]
    layout: Layout

    @classmethod
    def of(cls, prior: Any, *others: Any, proper: bool = False) -> "Prior":
        """From a distribution or a pytree of them, in the precision it shares with `others`."""
        structure: Any
        parts, structure = jax.tree.flatten(prior, _is_distribution)
        if not parts:
            raise ValueError(
                "prior is empty; expected a distribution, Flat(), or a pytree of them."
            )
        shapes = [_checked_shape(as_distribution(part, "prior must be"), proper) for part in parts]
        dtype = common_dtype(list(filter(eqx.is_inexact_array, jax.tree.leaves(parts))), others)
        template = structure.unflatten([np.zeros(shape, dtype) for shape in shapes])
        pairs = zip(parts, shapes, strict=True)
        traced = (
            as_distribution(part)._traced(np.zeros(shape, dtype), True)  # type: ignore[arg-type]
            for part, shape in pairs
        )
        return cls(tuple(traced), cast(Layout.around(template), dtype))

    @property
    def valid(self) -> Flag:
        return xp.stack([part._valid() for part in self.parts]).all()

    def log_prob(self, flat: Vector) -> Scalar:
        values = self.layout.structure.flatten_up_to(self.layout.unpack(flat))
        terms = (
            part._total(x).astype(flat.dtype) for part, x in zip(self.parts, values, strict=True)
        )
        return sum(terms, jnp.zeros((), flat.dtype))

    def sample(self, key: Key) -> Vector:
        keys = jax.random.split(key, len(self.parts))
        rows = zip(self.parts, keys, self.layout.leaves, strict=True)
        draws = [part._draw(key, leaf.value).astype(leaf.value.dtype) for part, key, leaf in rows]
        return jnp.concatenate([draw.reshape(-1) for draw in draws])

    def example(self, key: Key) -> Params:
        """A draw in the parameters' own shape, at which to try a user's model."""
        return self.layout.unpack(unplaced(Prior.sample, widened(self), key))

    def scatter(self, levels: Any, low: Vector, high: Vector) -> Matrix:
        """Points spread about like the prior within these limits, from levels in (0, 1)."""
        split, pieces = self.layout.split, []
        rows = zip(
            self.parts, self.layout.leaves, split(levels.T), split(low), split(high), strict=True
        )
        for index, (part, leaf, own, first, last) in enumerate(rows):
            own, closed = own.T, xp.isfinite(first) & xp.isfinite(last)
            even = first[None] + (last - first)[None] * own.astype(first.dtype)
            # An improper prior cannot be drawn from, so the search starts far and wide.
            if isinstance(part, TracedForeign) and part.draw is None:
                part = Flat()._with(around=xp.zeros_like(leaf.value))
            drawn = part._scatter(np.reshape(own, (len(own), *leaf.value.shape)))
            vague = drawn is None or isinstance(part, Flat)
            if drawn is None:  # a sampler is slow to compile
                drawn = (
                    even if is_certain(closed.all) else _draws(part, leaf.value, index, len(own))
                )
            drawn = drawn.reshape(own.shape).astype(first.dtype)
            outside = vague | (drawn <= first[None]) | (drawn >= last[None])
            pieces.append(xp.where(closed[None] & outside, even, drawn))
        return xp.concatenate(pieces, 1)

    def limits(self) -> tuple[Vector, Vector]:
        """The ends of each scalar's range."""

        def end(side: int) -> Vector:
            pairs = zip(self.parts, self.layout.leaves, strict=True)
            each = [
                leaf.value + xp.asarray(part._limits()[side], leaf.value.dtype)
                for part, leaf in pairs
            ]
            return xp.concatenate([x.reshape(-1) for x in each])

        return end(0), end(1)
