"""Track a simulated aircraft that flies straight and turns, and learn how often it does each."""

import jax
import numpy as np
from matplotlib import pyplot

import estimax as ex
from examples.common import save

TURNS = {"straight": 0.0, "left": 0.15, "right": -0.15}  # rad/s
TRANSITION = np.array([[0.94, 0.03, 0.03], [0.1, 0.88, 0.02], [0.1, 0.02, 0.88]])


def turning(rate, q=0.1):
    """Position and velocity in a plane, fixed once a second to 10 m."""
    A = np.eye(4, k=2)
    A[2, 3], A[3, 2] = -rate, rate
    F, Q, _ = ex.models.discretize(A, q, 1.0, G=np.eye(4, 2, -2))
    return ex.StateSpace(F, np.eye(2, 4), Q, 100.0, [0, 0, 100, 0], 100.0)


def main(steps=2000):
    modes = [turning(rate) for rate in TURNS.values()]
    states, y = ex.kalman.simulate(ex.Switching(modes, TRANSITION), jax.random.key(0), steps)
    fit = ex.kalman.learn_transition(ex.Switching(modes, np.full((3, 3), 1 / 3)), y)
    smoothed = ex.kalman.smooth(fit.model, y)
    rivals = dict(zip(TURNS, modes, strict=True))
    rivals["one model, tuned"] = ex.kalman.learn_noise(modes[0], y, Q="scale", R="fixed").model
    results = {k: ex.kalman.filter(x, y) for k, x in (rivals | {"IMM": fit.model}).items()}
    errors = {
        name: np.sqrt(np.mean(np.square(result.mean[:, :2] - states[:, :2])))
        for name, result in (results | {"IMM, smoothed": smoothed}).items()
    }
    print(fit, *(f"{name}: {error:.1f} m" for name, error in errors.items()), sep="\n")
    ax = pyplot.subplots(figsize=(6, 5), layout="constrained")[1]
    ax.scatter(*smoothed.mean[:200, :2].T, c=np.clip(smoothed.mode_probability[:200, ::-1], 0, 1))
    ax.set(aspect="equal", xlabel="m", ylabel="m", title="Straight blue, left green, right red")
    save(ax, "manoeuvres")
    return errors, fit


if __name__ == "__main__":
    main()
