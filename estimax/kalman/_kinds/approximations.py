"""The extended, iterated and unscented forms of one step of a `NonlinearStateSpace`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from estimax._linalg import noise
from estimax._linalg.belief import Belief
from estimax._linalg.small import block_diagonal, mm, mv, sandwich, symmetric
from estimax._types import Matrix, Vector
from estimax.kalman._kinds.intake import condition
from estimax.kalman._kinds.linearise import tangent, unscented, wrap
from estimax.kalman._recursion.step import Observation, Transition


def observation(model: Any, belief: Belief, y: Vector) -> Observation:
    """The measurement as a linear one, in the chart of the belief's mean."""
    space, (R, valid) = model._space, model._noise("R", belief.mean)
    R, root = noise.dense(R, model.channels), noise.rough_root(R, model.channels)
    local = belief._replace(mean=space.centre(belief.mean))
    rough = model.approximation == "extended" and model.iterations == 1
    h = lambda coordinates: model._sense(space.point(belief.mean, coordinates, rough))

    def beside_y(predicted: Vector) -> Vector:
        """On the same turn of the circle as y."""
        gap = lax.stop_gradient(jnp.where(jnp.isfinite(y), y - predicted, 0))
        return predicted + (gap - wrap(gap, model.angles))

    if model.approximation == "unscented":
        turning = space.turning if space.curved else None
        predicted, H, extra = unscented(h, local, model.angles, model.sigma_points, turning)
        return Observation(beside_y(predicted), H, R + extra, valid=valid, scales=jnp.diag(R))

    def around(at: Vector) -> Observation:
        value, H = tangent(h, at)
        return Observation(beside_y(value) + mv(H, local.mean - at), H, R, None, root, valid)

    if model.iterations == 1:
        return around(local.mean)
    refine = lambda _, at: condition(local, y, around(at), model.dof).coordinates
    return around(lax.fori_loop(1, model.iterations, refine, local.mean))


def pushed(model: Any, origin: Vector, joint: Vector, rough: bool = False) -> Vector:
    """f of the coordinates in the chart of `origin`, followed by any w that f takes."""
    n = model.states
    point = model._space.point(origin, joint[:n], rough)
    return model._move(point, *[joint[n:]] * (not model.additive))


def slopes(model: Any, point: Vector) -> tuple[Vector, Matrix, Any]:
    """The next point if there is no noise, and the Jacobians in the state and in any w of f's."""
    space, n = model._space, model.states
    at = jnp.concatenate([space.centre(point), jnp.zeros(model._pushes or 0, point.dtype)])
    after, both = space.followed(lambda joint: pushed(model, point, joint, rough=True), at)
    return after, both[:, :n], None if model.additive else both[:, n:]


def transition(model: Any, belief: Belief) -> Transition:
    """The move as a linear one, from the chart of the belief's mean to that of the next."""
    (Q, valid), size = model._noise("Q", belief.mean), model._noise_size()
    Q, root = noise.dense(Q, size), noise.rough_root(Q, size)
    if model.approximation == "unscented":
        return _unscented_transition(model, belief, Q, root)._replace(valid=valid)
    after, F, G = slopes(model, belief.mean)
    if G is not None:
        Q, root = symmetric(sandwich(G, Q)), mm(lax.stop_gradient(G), root)
    return Transition(after, F, Q, root, valid)


def _unscented_transition(model: Any, belief: Belief, Q: Matrix, root: Matrix) -> Transition:
    """Noise that f takes joins the state (Wan and van der Merwe, 2000). On a group the sigma points
    are averaged in the chart of the mean's image (Brossard, Barrau and Bonnabel, 2020)."""
    space, n, extra = model._space, model.states, model._pushes or 0
    joint = belief._replace(mean=jnp.pad(space.centre(belief.mean), (0, extra)))
    if not model.additive:
        cov = None if joint.cov is None else block_diagonal(joint.cov, Q)
        joint = joint._replace(
            cov=cov, root=None if joint.root is None else block_diagonal(joint.root, root)
        )
    image = pushed(model, belief.mean, joint.mean) if space.curved else None
    f = lambda at: space.coordinates(image, pushed(model, belief.mean, at))
    turning = np.pad(space.turning, (0, extra)) if space.curved else None
    mean, slope, left = unscented(f, joint, model.state_angles, model.sigma_points, turning)
    if space.curved:
        mean, carry = space.recharted(image, mean)
        slope, left = mm(carry, slope), symmetric(sandwich(carry, left))
    gained = Q if model.additive else symmetric(sandwich(slope[:, n:], Q))
    return Transition(mean, slope[:, :n], gained + left)
