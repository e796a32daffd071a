"""The filter for any kind of model: at each step the model's hooks supply the linear forms."""

from typing import Any, NamedTuple

import jax
from jax import Array

from estimax._jax import loops
from estimax._jax.derivatives import with_derivative
from estimax._jax.namespace import xp
from estimax._linalg.belief import Belief, rebuild
from estimax._linalg.noise import draw
from estimax._linalg.small import mv
from estimax._types import Flag, Integer, Key, Mask, Scalar, Vector
from estimax.kalman._recursion.step import Step, predict, update
from estimax.results._quantiles import chi_square


class _Report(NamedTuple):
    log_likelihood: Scalar
    linearised: Step | None
    outlier: Flag | None


def _step(
    given: tuple[Any, Vector | None, bool], belief: Belief, row: tuple[Vector, dict[str, Array]]
) -> tuple[Belief, _Report]:
    """`given` has the model, a gate's limit for each channel count, and whether to linearise."""
    (constant, limits, linearise), (y, fields) = given, row
    model, outlier, step = constant._with(**fields), None, None
    seen = model._observation(belief, y)
    after, gain, surprise, terms = update(belief, y, seen, strict=True)
    if limits is not None:
        outlier = (surprise**2 * gain.precision).sum() > limits[(gain.precision > 0).sum()]
        after = jax.tree.map(lambda old, new: xp.where(outlier, old, new), belief, rebuild(*after))
    move = model._transition(after)
    if linearise:
        d = seen.mean - mv(seen.H, belief.mean) + (0 if seen.offset is None else seen.offset)
        step = Step(y, seen.H, seen.R, move.F, move.Q, d, move.mean - mv(move.F, after.mean))
    return predict(after, move), _Report(terms.sum(), step, outlier)


def _walk(model: Any, y: Array, length: Integer | None, limits: Any, linearise: bool) -> _Report:
    def run(parts: Any, smooth: bool) -> _Report:
        model, y, length, limits = parts
        rows, first = model._rows(len(y)), model._first_belief()
        given = model._with(**dict.fromkeys(rows)), limits, linearise
        first, style = (first, "differentiable") if smooth else (first._replace(cov=None), "plain")
        return loops.scan(_step, given, first, (y, rows), length=length, style=style)[1]

    both = with_derivative(lambda parts: run(parts, False), lambda parts: run(parts, True))
    return both((model, y, length, limits))


def log_likelihoods(model: Any, y: Array, length: Integer | None) -> Vector:
    """One term for each step."""
    return _walk(model, y, length, None, False).log_likelihood


def linearised(model: Any, y: Array, length: Integer | None) -> Step:
    """The linear step that the filter took at each time."""
    return _walk(model, y, length, None, True).linearised  # type: ignore[return-value]


def outliers(model: Any, y: Array, gate: Scalar) -> Mask:
    """The steps whose normalised innovation squared is past its `gate` quantile (Bar-Shalom and
    Fortmann, 1988). Each is left out before the next is judged."""
    model, y, gate = xp.stop_gradient((model, y, gate))
    limits = chi_square(gate, xp.arange(y.shape[1] + 1, dtype=y.dtype))
    return _walk(model, y, None, limits, False).outlier & ~xp.isinf(y).any(1)


def simulated(model: Any, key: Key, steps: int) -> tuple[Array, Array]:
    """States and observations, from the hooks' forms at a state that is known exactly."""
    first, keys = model._first_belief(), jax.random.split(key, 2 * steps + 1)
    noise = lambda key, cov: draw(key, cov, cov.shape[:1], cov.dtype)

    def step(x: Vector, row: tuple[Key, Key, dict[str, Array]]) -> tuple[Vector, Any]:
        now, known = model._with(**row[2]), Belief(x, 0 * first.cov, 0 * first.root, None)
        seen = now._observation(known, xp.full(model.channels, xp.nan, x.dtype))
        y = seen.mean + noise(row[0], seen.R) + (0 if seen.offset is None else seen.offset)
        move = now._transition(known)
        return move.mean + noise(row[1], move.Q), (x, y)

    rows = keys[1::2], keys[2::2], model._rows(steps)
    return jax.lax.scan(step, first.mean + noise(keys[0], first.cov), rows)[1]
