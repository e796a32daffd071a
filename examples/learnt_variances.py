"""A network predicts each pseudorange's variance, and is trained through the filter.

It is an Equinox network in a plain optax loop, under `jax.jit`. It learns on the first half of the
drive of `urban_gnss`, by the filter's position error, and is scored on the second.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import estimax as ex
from examples import urban_gnss

METRES = 30.0  # the size of a reflection's delay


def variances(p, stated, strength, excess):
    """From the receiver's own figures, and how much longer a range is than the filter expects."""
    inputs = jnp.log(stated) - 4, (strength - urban_gnss.CLEAR) / 10, jnp.arcsinh(excess / METRES)
    return stated * jnp.exp(jax.vmap(p["network"])(jnp.stack(inputs, 1))[:, 0])


def errors(network, record):
    """The squared position error at each step, and whether the filter was `ok`."""
    model = urban_gnss.model(urban_gnss.START | {"network": network}, record, variances)
    result = ex.kalman.filter(model, record["y"])
    return urban_gnss.squared_error(result, record), result.ok


def train(record, key, steps=200):
    """The network, and its RMS error before each step."""
    weights, shape = eqx.partition(eqx.nn.MLP(3, 1, 16, 1, jnp.tanh, key=key), eqx.is_array)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    # The record is closed over, since as an argument `jit` would round its ranges to float32.
    def loss(weights):
        return errors(eqx.combine(weights, shape), record)[0].mean() ** 0.5

    @jax.jit
    def step(weights, state):
        value, gradient = jax.value_and_grad(loss)(weights)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    state, history = optimizer.init(weights), []
    for _ in range(steps):
        weights, state, value = step(weights, state)
        history.append(float(value))
    return eqx.combine(weights, shape), history


def main(folder, seed=0):
    drive, first_half = urban_gnss.halves(folder)
    network, history = train(first_half, jax.random.key(seed))
    squares, ok = errors(network, drive)
    score = float(squares[len(first_half["y"]) :].mean() ** 0.5)
    print(f"3-D RMS error on the first half: {history[0]:.1f} m before, {history[-1]:.1f} m after")
    print(f"On the second half: {score:.1f} m" if ok else "The filter failed on the whole drive.")
    return score if ok else float("nan")


if __name__ == "__main__":
    main(urban_gnss.folder_argument(__doc__))
