"""Expectation-maximisation, for any model."""

from collections.abc import Callable

from jax import Array
from jax.tree_util import Partial

from estimax._checks.arrays import expect_function
from estimax._checks.calls import call
from estimax._jax.tracing import Traced, trace
from estimax._types import Data, Model, Params
from estimax.bounds._problem import Problem
from estimax.fit._likelihood import Likelihood, Options
from estimax.fit._mle import fit_problem
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._precision import precisely


@precisely
def em(
    model: Model,
    data: Data,
    start: Params,
    step: Callable[[Params, Array], Params],
    *,
    max_steps: int = 1000,
) -> Estimate:
    """Iterate an EM step to the maximum-likelihood estimate, and attach standard errors.

    EM slows as it nears the maximum, so once it crawls, or is within a quarter of a standard
    error, Newton's method finishes. `history` has
    the log-likelihood before each step, padded with the final one.

    Args:
        model: From parameters to the distribution of the observed data, as in `mle`.
        data: The observed data.
        start: As in `mle`. A `Fixed` leaf keeps its value whatever `step` returns.
        step: step(params, data) gives the parameters after one E step and one M step.
        max_steps: The limit on iterations.

    >>> model = lambda q: ex.Gaussian(0, q + 1)  # a signal of variance q in unit noise
    >>> step = lambda q, x: jnp.mean((q / (q + 1) * x) ** 2) + q / (q + 1)
    >>> print(f"{ex.em(model, [-3, 3], ex.Positive(1), step).value:.3f}")
    8.000
    """
    expect_function("step", step, "from (params, data) to the next parameters")
    problem = Problem.with_data(model, data, start)

    def update(layout: Layout, params: Params, x: Array) -> Params:
        return layout.unpack(layout.pack_like("the result of step", call(step, params, x)))

    traced = trace(update, problem.layout, problem.layout.plain, problem.data)
    return fit_problem(problem, Options.for_em(Partial(_update, traced), max_steps))


def _update(step: Traced, objective: Likelihood, params: Params) -> Params:
    return step(objective.layout, params, objective.problem.data)
