import jax
import jax.numpy as jnp
import numpy as np

import estimax as ex
from tests.helpers import KEY, close, slow

spread = lambda v: ex.Gaussian(0, v)


def test_biased_variance_estimator(capsys):
    options = {"key": KEY, "trials": 20_000, "like": np.zeros(5)}
    run = ex.monte_carlo(jnp.var, spread, 2.0, **options)
    assert (
        abs(run.bias + 0.4) < 3.5 * run.bias_error
        and abs(run.std - (32 / 25) ** 0.5) < 3.5 * run.std_error
    )
    close(
        (run.mse, run.efficiency, run.bias_error),
        (run.std**2 + run.bias**2, 1.6 / run.mse, run.std / 20_000**0.5),
    )
    chunked = ex.monte_carlo(jnp.var, spread, 2.0, **options, chunk_size=777, progress=True)
    close((chunked.bias, chunked.std, chunked.mse_error), (run.bias, run.std, run.mse_error))
    assert "Monte Carlo" in capsys.readouterr().err


def test_failed_trials_are_counted_under_jit():
    estimator = lambda x: jnp.where(x > 0, x, jnp.nan)
    run = jax.jit(
        lambda v: ex.monte_carlo(estimator, spread, v, key=KEY, trials=2000, chunk_size=300)
    )(1.0)
    assert (
        abs(run.failed - 1000) < 80
        and abs(run.bias + 1 - (2 / np.pi) ** 0.5) < 3.5 * run.bias_error
    )


@slow
def test_tone_threshold():
    n = np.arange(32)

    def efficiency(noise):
        model = lambda p: ex.Gaussian(jnp.cos(2 * jnp.pi * p["f"] * n + p["phi"]), noise)
        grid = {"f": np.linspace(0.02, 0.48, 90), "phi": [-2.0, 0, 2]}
        fit = lambda x: ex.mle(model, x, {"f": 0.1, "phi": 0.0}, grid=grid)
        run = ex.monte_carlo(fit, model, {"f": 0.2, "phi": 0.3}, key=KEY, trials=600)
        return run.efficiency["f"], run.efficiency_error["f"]

    (above, error), (below, _) = map(jax.jit(efficiency), (0.05, 3.0))
    assert abs(above - 1) < 3.5 * error and below < 0.05
