"""Training through a filter: a network gives each step's R, for a batch of records."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as nonlinear
from dynamax.linear_gaussian_ssm import inference as linear

import estimax as ex
from benchmarks.harness import Row, compiled
from benchmarks.waits import TRAINING

RECORDS, STEPS, FEATURES, HIDDEN = 32, 200, 4, 16
DT = 0.1


def data(states, channels):
    """A network's weights, and each record's features, readings and true states."""
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(size=shape)
    weights = [0.3 * draw(FEATURES, HIDDEN), 0.3 * draw(HIDDEN, channels)]
    return weights, tuple(draw(RECORDS, STEPS, size) for size in (FEATURES, channels, states))


def noise(weights, features):
    variances = jnp.exp(jnp.tanh(features @ weights[0]) @ weights[1])
    return variances[:, :, None] * jnp.eye(variances.shape[1])


def tracker(n):
    """F, H and Q of a constant velocity."""
    return np.eye(n) + DT * np.eye(n, k=n // 2), np.eye(n // 2, n), 0.1 * np.eye(n)


def swing(x):
    """Damped pendulums."""
    angle, rate = jnp.split(x, 2)
    return jnp.concatenate([angle + DT * rate, 0.98 * rate - DT * jnp.sin(angle)])


def sense(x):
    angle = x[: len(x) // 2]
    return angle + 0.3 * jnp.sin(jnp.roll(angle, 1))


def linear_filters(n):
    (F, H, Q), start = tracker(n), (np.zeros(n), np.eye(n))
    ours = lambda R: ex.StateSpace(F, H, Q, R, *start)
    return ours, lambda R: linear.make_lgssm_params(*start, F, Q, H, R)


def likelihood(n):
    ours, theirs = linear_filters(n)
    return (
        lambda R, y, _: -ex.kalman.log_likelihood(ours(R), y) / STEPS,
        lambda R, y, _: -linear.lgssm_filter(theirs(R), y).marginal_loglik / STEPS,
    )


def squared(error):
    return jnp.mean(error**2)


def filtered(n):
    ours, theirs = linear_filters(n)
    return (
        lambda R, y, x: squared(ex.kalman.filter(ours(R), y).mean - x),
        lambda R, y, x: squared(linear.lgssm_filter(theirs(R), y).filtered_means - x),
    )


def smoothed(n):
    ours, theirs = linear_filters(n)
    return (
        lambda R, y, x: squared(ex.kalman.smooth(ours(R), y).mean - x),
        lambda R, y, x: squared(linear.lgssm_smoother(theirs(R), y).smoothed_means - x),
    )


def _dynamax_extended(f, h, Q, R, y):
    params = nonlinear.ParamsNLGSSM(jnp.zeros(len(Q)), jnp.eye(len(Q)), f, Q, h, R)
    found = nonlinear.extended_kalman_filter(params, y, output_fields=["filtered_means"])
    return found.filtered_means


def extended(n):
    Q = 0.1 * np.eye(n)
    model = lambda R: ex.NonlinearStateSpace(swing, sense, Q, R, np.zeros(n), np.eye(n))
    return (
        lambda R, y, x: squared(ex.kalman.filter(model(R), y).mean - x),
        lambda R, y, x: squared(_dynamax_extended(swing, sense, Q, R, y) - x),
    )


def pose(_):
    """A vehicle with a heading, a position and a speed. dynamax holds the heading as an angle."""
    try:
        import jaxlie
    except ImportError as error:
        raise ImportError("this JAX cannot import jaxlie", name="jaxlie") from error

    Q, turn = 0.01 * np.eye(4), 0.05

    def drive(x):
        heading, place, speed = x
        ahead = heading @ jnp.stack([DT * (1 + speed), 0.0])
        return heading @ jaxlie.SO2.from_radians(turn), place + ahead, 0.9 * speed

    def drive_flat(x):
        ahead = DT * (1 + x[3]) * jnp.stack([jnp.cos(x[0]), jnp.sin(x[0])])
        return jnp.concatenate([x[:1] + turn, x[1:3] + ahead, 0.9 * x[3:]])

    def ours(R, y, x):
        start = jaxlie.SO2.identity(), np.zeros(2), np.zeros(())
        model = ex.NonlinearStateSpace(drive, lambda x: x[1], Q, R, start, np.eye(4))
        return squared(ex.kalman.filter(model, y).mean[1] - x[:, :2])

    theirs = lambda R, y: _dynamax_extended(drive_flat, lambda x: x[1:3], Q, R, y)
    return ours, lambda R, y, x: squared(theirs(R, y)[:, 1:3] - x[:, :2])


def gradients(loss, states):
    """Each library's gradient of the mean loss in the weights, and their arguments."""

    def of(one):
        each = lambda weights, features, y, x: one(noise(weights, features), y, x)
        total = lambda weights, batch: jax.vmap(each, (None, 0, 0, 0))(weights, *batch).mean()
        return jax.grad(total)

    ours, theirs = map(of, globals()[loss](states))
    return {"estimax": ours, "dynamax": theirs}, data(states, states // 2)


def _row(name):
    loss, states, title, speed_up, _ = TRAINING[name]
    functions, arguments = gradients(loss, states)
    contenders = [compiled(k, function, *arguments) for k, function in functions.items()]
    return Row(f"training, {title}", contenders, {"dynamax": (speed_up, speed_up)})


globals().update({f"train_{name}": functools.partial(_row, name) for name in TRAINING})
