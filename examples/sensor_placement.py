"""Place range sensors on a circle by gradient descent on the Cramér-Rao bound."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import estimax as ex
from examples.common import save

TARGET = np.array([2.0, 1.0])


def positions(angles):
    return 10 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1)


def bound(angles):
    ranges = lambda target: ex.Gaussian(jnp.linalg.norm(positions(angles) - target, axis=1), 0.25)
    return ex.crlb(ranges, TARGET).cov


def main():
    start, optimizer = jnp.array([0.0, 0.15, 0.3, 0.5]), optax.adam(0.03)

    def step(carry, _):
        loss, slope = jax.value_and_grad(lambda angles: jnp.trace(bound(angles)))(carry[0])
        updates, state = optimizer.update(slope, carry[1])
        return (carry[0] + updates, state), loss

    (angles, _), losses = jax.lax.scan(step, (start, optimizer.init(start)), length=200)
    print(f"MSE bound: {losses[0]:.3f} before, {losses[-1]:.3f} after (the least is 0.25)")
    ax = None
    for label, layout, colour in (("start", start, "C1"), ("optimised", angles, "C0")):
        ax = ex.plot.ellipse(
            TARGET, bound(layout), ax=ax, color=colour, label=f"{label}: 95% bound"
        )
        ax.plot(*positions(layout).T, "^", color=colour)
    ax.plot(*positions(jnp.linspace(0, 2 * np.pi, 100)).T, color="0.8", zorder=0)
    ax.set_aspect("equal")
    ax.legend(loc="lower center")
    save(ax, "sensor_placement")
    return losses


if __name__ == "__main__":
    main()
