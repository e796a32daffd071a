"""What the Kalman routines return. Covariances are infinite while a state is still diffuse.

If the model's `m0` is a pytree, so is each mean of the state, with time first in every leaf.
"""

from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from estimax._jax.namespace import xp
from estimax._types import Flag, Integer, Scalar
from estimax.kalman._series import States, channel_names
from estimax.results._result import Result, std_of
from estimax.results._status import Status, first_failure, inherited
from estimax.results._table import Table


class Filtered(States):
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
        mode_probability: (T, k) for a `Switching` model, given y[0..t].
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
    mode_probability: Float[Array, "T k"] | None = None


class Smoothed(States):
    """The state given all the observations.

    Attributes:
        mean: (T, n); `cov` is (T, n, n).
        lag_one_cov: (T - 1, n, n); row t is Cov(x[t+1], x[t]).
        log_likelihood: Of all the data.
        mode_probability: (T, k) for a `Switching` model.
    """

    mean: Any
    cov: Float[Array, "T n n"]
    lag_one_cov: Float[Array, "T-1 n n"]
    log_likelihood: Scalar
    mode_probability: Float[Array, "T k"] | None = None


class Forecast(States):
    """States and observations past the end of the data. Row 0 is one step ahead.

    Attributes:
        mean: (steps, n) of the state; `cov` is (steps, n, n).
        observation_mean: (steps, m); `observation_cov` is (steps, m, m) and includes R.
            Tables show these.
        mode_probability: (steps, k) for a `Switching` model.
    """

    mean: Any
    cov: Float[Array, "steps n n"]
    observation_mean: Float[Array, "steps m"]
    observation_cov: Float[Array, "steps m m"]
    mode_probability: Float[Array, "steps k"] | None = None
    _entry: ClassVar[str] = "channel"

    def _shown(self) -> tuple[Any, Array, tuple[str, ...]]:
        names = channel_names("y", self.observation_mean.shape[-1])
        return self.observation_mean, self.observation_cov, names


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


def verdict(
    status: Integer,
    y: Array,
    total: Scalar,
    finite: Flag,
    unresolved: Flag,
    spoilt: Flag,
    lost: Any = False,
) -> Integer:
    """The status of a pass over the data, given that of the model."""
    return first_failure(
        inherited(status),
        (xp.isnan(y).all(), Status.NO_DATA),
        (finite & (total == -xp.inf), Status.SINGULAR),
        (~finite | xp.isnan(total), Status.NON_FINITE),
        (unresolved, Status.UNIDENTIFIABLE),
        (lost, Status.LOST),
        (spoilt, Status.INACCURATE),
    )
