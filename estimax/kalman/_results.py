"""What the Kalman routines return. Covariances are infinite while a state is still diffuse.

If the model's `m0` is a pytree, so is each mean of the state, with time first in every leaf.
"""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from estimax._types import Scalar
from estimax.kalman._kinds.space import for_display
from estimax.results._result import Result, std_of
from estimax.results._table import Table


def _states(result: Any) -> dict[str, Any]:
    return result._series(for_display(result.mean, result.cov.ndim - 2), result.cov)


class Filtered(Result):
    """The state given the observations so far.

    Attributes:
        mean: (T, n) given y[0..t]; `cov` is (T, n, n).
        predicted_mean: (T, n) given y[0..t-1]; `predicted_cov` is (T, n, n).
        innovation: (T, m) y less its prediction, NaN where y is missing.
        innovation_cov: (T, m, m) its covariance.
        normalized_innovation: (T, m) innovations made white, with unit variance. NaN where y is
            missing, gated, known exactly or spent on a diffuse start.
        log_likelihood: The sum of `log_likelihoods`, which has one term for each step.
        outlier: (T,) the steps that `gate` rejected.
    """

    mean: Any
    cov: Float[Array, "T n n"]
    predicted_mean: Any
    predicted_cov: Float[Array, "T n n"]
    innovation: Float[Array, "T m"]
    innovation_cov: Float[Array, "T m m"]
    normalized_innovation: Float[Array, "T m"]
    log_likelihood: Scalar
    log_likelihoods: Float[Array, " T"]
    outlier: Bool[Array, " T"]

    def _table(self) -> Table:
        return Table(_states(self), {"log-likelihood": self.log_likelihood})


class Smoothed(Result):
    """The state given all the observations.

    Attributes:
        mean: (T, n); `cov` is (T, n, n).
        lag_one_cov: (T - 1, n, n); row t is Cov(x[t+1], x[t]).
        log_likelihood: Of all the data.
    """

    mean: Any
    cov: Float[Array, "T n n"]
    lag_one_cov: Float[Array, "T-1 n n"]
    log_likelihood: Scalar

    def _table(self) -> Table:
        return Table(_states(self), {"log-likelihood": self.log_likelihood})


class Forecast(Result):
    """States and observations past the end of the data. Row 0 is one step ahead.

    Attributes:
        mean: (steps, n) of the state; `cov` is (steps, n, n).
        observation_mean: (steps, m); `observation_cov` is (steps, m, m) and includes R.
    """

    mean: Any
    cov: Float[Array, "steps n n"]
    observation_mean: Float[Array, "steps m"]
    observation_cov: Float[Array, "steps m m"]

    def _table(self) -> Table:
        return Table(self._series(self.observation_mean, self.observation_cov, "channel"), {})


class Gains(Result):
    """The half of a filter that needs no data. A steady state has no time axis.

    Attributes:
        gain: (T, n, m) K in mean = predicted_mean + K innovation.
        cov: (T, n, n) after each observation; `predicted_cov` is before it.
        innovation_cov: (T, m, m).
    """

    gain: Float[Array, "*T n m"]
    cov: Float[Array, "*T n n"]
    predicted_cov: Float[Array, "*T n n"]
    innovation_cov: Float[Array, "*T m m"]

    def _table(self) -> Table:
        sizes = self.cov.shape[np.ndim(self.status) : -1]
        labels = dict(zip(("step", "state")[-len(sizes) :], map(range, sizes), strict=True))
        columns = {"std": std_of(self.cov), "predicted std": std_of(self.predicted_cov)}
        return Table(self._rows(labels, **columns), {})
