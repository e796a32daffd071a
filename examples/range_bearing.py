"""Extended and unscented filters against the posterior bound, on tracks that cross ±π."""

import jax
import jax.numpy as jnp
import numpy as np

import estimax as ex
from examples.common import save

STEPS = 50


def main():
    model = ex.NonlinearStateSpace(
        f=lambda x: jnp.concatenate([x[:2] + x[2:], x[2:]]),
        h=lambda x: jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])]),
        Q=[0, 0, 0.004, 0.004],
        R=[1.0, 0.002],
        m0=[-100, 50, 0, -2],
        P0=[25, 25, 0.1, 0.1],
        angles=[1],
    )
    keys = jax.random.split(jax.random.key(0), 500)
    states, ys = jax.vmap(lambda key: ex.kalman.simulate(model, key, STEPS))(keys)
    print(f"{np.mean(ys[:, 0, 1] * ys[:, -1, 1] < 0):.0%} of the tracks cross ±π")
    bound = np.hypot(*ex.kalman.posterior_crlb(model, STEPS, key=jax.random.key(1)).std[:, :2].T)
    ax, ratios = None, []
    for kind in ("extended", "unscented"):
        tracker = model.replace(approximation=kind)
        means = jax.vmap(ex.kalman.filter, (None, 0))(tracker, ys).mean
        error = np.sqrt(((means - states)[..., :2] ** 2).sum(2).mean(0))
        ratios.append(np.mean(error / bound))
        print(f"{kind}: RMS position error is {ratios[-1]:.3f} times the bound")
        ax = ex.plot.against_bound(
            np.arange(STEPS), error, bound if ax is None else None, label=kind, ax=ax
        )
    ax.set(xlabel="step", ylabel="position error")
    save(ax, "range_bearing")
    return ratios


if __name__ == "__main__":
    main()
