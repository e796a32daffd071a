"""Maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array

from estimax._jax.lanes import SEARCHING, divisible
from estimax._jax.programs import staged
from estimax._types import Data, Key, Matrix, Model, Params
from estimax.bounds._problem import Problem
from estimax.fit._likelihood import Likelihood, Options, maximise
from estimax.fit._starts import best_fit, grid_axes, other_starts
from estimax.results._estimate import Estimate
from estimax.results._precision import precisely


@precisely
def mle(
    model: Model,
    data: Data,
    start: Params,
    *,
    method: str = "auto",
    optimizer: Any = None,
    information: str = "observed",
    max_steps: int | None = None,
    starts: Sequence[Params] | None = None,
    grid: Mapping[str, Data] | None = None,
    key: Key | None = None,
) -> Estimate:
    """The parameters that maximise log p(data), with standard errors in natural units.

    The result is differentiated implicitly, in the data and in anything the model closes over.

    Args:
        model: A function from parameters to a distribution.
        data: Observations, which for a `Gaussian` may be complex. NaN marks a missing entry.
        start: A pytree. Wrap leaves in `Positive`, `Bounded`, `Covariance`, `Stationary`,
            `Invertible` or `Fixed`.
        method: "newton", "scoring" or "lbfgs". "auto" is Newton's method up to 50 parameters.
        optimizer: An optax optimiser to use instead. It and L-BFGS run until they are within a
            quarter of a standard error of the maximum, and Newton's method finishes.
        information: The source of the covariance: "observed", "expected", or "sandwich", which
            allows for a wrong model and takes the rows of the data as the observations.
        max_steps: 300 by default; 2,000 for L-BFGS and 10,000 for an optimiser.
        starts: More starts, each like `start` without wrappers. The best `ok` fit is returned.
        grid: Values to try for some parameters, by name. The best combination replaces `start`.
        key: For the expected information of a distribution that has to be simulated, and for a
            `MarkovModel`, which is fitted as by `particle.learn`.

    >>> model = lambda p: ex.Gaussian(p["mean"], p["variance"])
    >>> fit = ex.mle(model, [1, 3, 5], {"mean": 0, "variance": ex.Positive(1)})
    >>> print(f"{fit.value['mean']:.3f} ± {fit.std['mean']:.3f}")
    3.000 ± 0.943
    """
    options = Options.checked(method, optimizer, information, max_steps, key)
    problem = Problem.with_data(model, data, start, draws=key is not None, padded=key is None)
    if (simulated := problem.model.output._fit_by_simulation) is not None:
        if key is None:
            raise ValueError("key is needed: this model's likelihood is found by simulation.")
        if (method, information) != ("auto", "observed") or starts is not None or grid is not None:
            raise ValueError("A simulated likelihood takes no method, information, starts or grid.")
        return simulated(problem, key, optimizer, max_steps)
    extra = other_starts(problem.layout, starts), grid_axes(problem.layout, grid)
    return fit_problem(problem, options.using(optimizer, problem), *extra)


@staged
@divisible(SEARCHING)
def fit_problem(
    problem: Problem,
    options: Options,
    others: Matrix | None = None,
    axes: dict[int, Array] | None = None,
) -> Estimate:
    fit = lambda start: maximise(problem, options, start)
    return best_fit(fit, Likelihood.of(problem), others, axes)
