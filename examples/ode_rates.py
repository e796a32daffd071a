"""Two reaction rates, A → B → C, fitted through an ODE solver, and their bound."""

import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint
from matplotlib import pyplot

import estimax as ex
from examples.common import save

TIMES, NOISE = np.linspace(0, 12, 40), 0.01**2  # minutes; the variance of a reading
TRUTH = {"first": 0.9, "second": 0.3}  # per minute


def intermediate(rates):
    """The concentration of B, which is all that is measured."""

    def change(x, _, rates):
        made, used = rates["first"] * x[0], rates["second"] * x[1]
        return jnp.array([-made, made - used])

    return odeint(change, jnp.array([1.0, 0.0]), TIMES, rates, rtol=1e-6, atol=1e-8)[:, 1]


def main():
    y = intermediate(TRUTH) + NOISE**0.5 * np.random.default_rng(0).normal(size=len(TIMES))
    start = {"first": ex.Positive(2.0), "second": ex.Positive(0.1)}
    fit = ex.nonlinear_least_squares(intermediate, y, start, noise=NOISE)
    model = lambda rates: ex.Gaussian(intermediate(rates), NOISE)
    bound = ex.crlb(model, TRUTH, like=y)
    early = ex.crlb(model, TRUTH, like=np.where(TIMES <= 3, y, np.nan))
    print(fit, bound, "With only the first three minutes:", early, sep="\n\n")

    ax = pyplot.subplots()[1]
    ax.plot(TIMES, y, ".", color="0.45", label="readings")
    ax.plot(TIMES, intermediate(fit.value), label="fit")
    ax.set(xlabel="minutes", ylabel="concentration of B")
    ax.legend()
    save(ax, "ode_rates")
    return fit, bound


if __name__ == "__main__":
    main()
