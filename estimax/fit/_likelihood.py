"""Maximise a likelihood and attach its errors: the core of `mle`, EM and noise learning."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.tree_util import Partial

from estimax._checks.arrays import all_finite, as_count, one_of
from estimax._jax.namespace import is_host, xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.trees import Internal
from estimax._linalg.information import Information, Inverse
from estimax._linalg.noise import smooth_root
from estimax._linalg.small import adjoint, gram, mm
from estimax._types import Key, Matrix, Params, Scalar, Vector
from estimax.bounds._information import expected
from estimax.bounds._problem import Family, Problem, optional_key
from estimax.distributions._base import Distribution, Expansion, Trial
from estimax.fit._loop import Search
from estimax.fit._newton import Settings, minimise, with_curvature
from estimax.fit._objective import Chart, Objective
from estimax.fit._steppers import LBFGS, FixedPoint, Optimiser, Stepper
from estimax.results._estimate import Estimate
from estimax.results._result import void_unless
from estimax.results._status import Status, first_failure, inherited

_MOST_FOR_NEWTON = 50  # parameters, past which a Hessian at every step costs more than it saves
_MOST_DRIFT = 10.0  # of a curvature over the last, tiny step, in units of what is left of it


def _through(family: Family, chart: Chart, z: Vector) -> Distribution:
    return family(chart(z))


def _negated(found: Expansion, dtype: Any) -> Expansion:
    return Expansion(*(-x.astype(dtype) for x in found))


class Likelihood(Objective):
    """The negative log-likelihood. Its distribution says how best to evaluate and expand it."""

    problem: Problem

    @classmethod
    def of(cls, problem: Problem) -> "Likelihood":
        return cls(problem.layout, problem._with(layout=None))

    @property
    def family(self) -> Family:
        return Family(self.problem.model, self.layout)

    def along(self, chart: Chart) -> Callable[[Vector], Distribution]:
        return Partial(_through, self.family, chart)

    def loss(self, flat: Vector) -> Scalar:
        return -self.family(flat)._total(self.problem.data, self.problem.length)

    def value(self, u: Vector) -> Scalar:
        family, flat = self.family, self.layout.decode(u)
        total = family.example()._value(family, flat, self.problem.data, self.problem.length)
        return -total.astype(u.dtype)

    def expand(self, chart: Chart) -> Expansion:
        data, length = self.problem.data, self.problem.length
        found = self.family.example()._expansion(self.along(chart), chart.origin, data, length)
        return _negated(found, chart.u.dtype)

    def try_out(self, chart: Chart) -> Trial:
        data, length, dtype = self.problem.data, self.problem.length, chart.u.dtype
        found = self.family.example()._trial(self.along(chart), chart.origin, data, length)
        return Trial(-found.value.astype(dtype), lambda: _negated(found.finish(), dtype))

    def information(self, chart: Chart, key: Key | None) -> Information:
        """The expected information on the chart's coordinates."""
        data, length = self.problem.data, self.problem.length
        return expected(self.along(chart), chart.origin, data, key, length=length).information


class Options(Internal):
    """How to search, and which errors to report."""

    method: str = eqx.field(static=True)
    information: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    stepper: Stepper | None = None
    key: Key | None = None

    @classmethod
    def checked(
        cls,
        method: str = "auto",
        optimizer: Any = None,
        information: str = "observed",
        max_steps: int | None = None,
        key: Any = None,
    ) -> "Options":
        """With an optimiser, `using` must follow."""
        one_of("method", method, ("auto", "newton", "scoring", "lbfgs"))
        one_of("information", information, ("observed", "expected", "sandwich"))
        if optimizer is not None:
            if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
                raise ValueError(
                    "optimizer must be an optax optimiser such as optax.adam(0.1); "
                    f"got {optimizer!r}."
                )
            if method != "auto":
                raise ValueError(f"method={method!r} and optimizer were both given; choose one.")
            method = "optax"
        default = {"optax": 10_000, "lbfgs": 2000}.get(method, 300)
        steps = default if max_steps is None else as_count("max_steps", max_steps)
        return cls(method, information, steps, None, optional_key(key))

    @classmethod
    def for_em(cls, update: Callable[[Likelihood, Params], Params], max_steps: int) -> "Options":
        """`update` is a pytree that takes one E step and one M step."""
        steps = as_count("max_steps", max_steps)
        return cls("em", "observed", steps, FixedPoint(update, steps))

    def using(self, optimizer: Any, problem: Problem) -> "Options":
        """With the user's optimiser, if there is one, traced for a problem of this shape."""
        if optimizer is None:
            return self
        return self._with(stepper=Optimiser.of(optimizer, Likelihood.of(problem)))


@compiled_on_host
def _score_expansion(key: Key | None, objective: Likelihood, chart: Chart) -> Expansion:
    """Fisher's method of scoring."""
    return with_curvature(lambda *_: objective.information(chart, key).matrix, objective, chart)


@compiled_on_host
def _scores(objective: Likelihood, chart: Chart) -> Matrix:
    """The gradient of each observation's log-density."""
    data, length, zero = objective.problem.data, objective.problem.length, chart.origin
    scores = jax.jacfwd(lambda z: objective.along(chart)(z)._padded_terms(data, length))(zero)
    if data.ndim == 0 or scores.size < len(data) * len(zero) or len(data) < 2:
        raise ValueError(
            'information="sandwich" needs a log-density for each of several observations.'
        )
    return scores.reshape(len(data), -1, len(zero)).sum(1).astype(zero.dtype)


def _settings(problem: Problem, options: Options) -> Settings:
    many = options.method == "auto" and problem.layout.size > _MOST_FOR_NEWTON
    stepper = LBFGS() if many or options.method == "lbfgs" else options.stepper
    scoring = functools.partial(_score_expansion, options.key)
    approximate = scoring if options.method == "scoring" else None
    recursive = not is_host() and problem.build.example()._recursive
    return Settings(problem.size, options.max_steps, stepper, approximate, recursive=recursive)


def _history(losses: Array, last: Scalar) -> Array:
    """Log-likelihoods from a fixed-point stepper; the final one stands for all later steps."""
    return xp.stop_gradient(-xp.where(xp.isnan(losses), last, losses))


def _lasting(inverse: Inverse, hessian: Matrix, search: Search) -> Inverse:
    """Without the curvature that was still vanishing as the search converged.

    Beside the floor of a flat, bent valley there is some, in proportion to the gradient left.
    """
    root, hessian, drift = xp.stop_gradient((inverse.root, hessian, search.memory.drift))
    root = xp.where(search.edge[:, None] > 0, 0, root)  # those coordinates changed their meaning
    vanishing = xp.abs((root * mm(drift, root)).sum(0)) > _MOST_DRIFT
    converged = search.status == Status.OK
    return inverse.without(converged & vanishing, xp.sqrt(xp.abs(xp.diag(hessian))))


def maximise(problem: Problem, options: Options, start: Vector | None = None) -> Estimate:
    """The maximum-likelihood estimate, from the problem's own start unless given another."""
    layout, data = problem.layout, problem.data
    valid = problem.valid & ~xp.isinf(data).any()
    data = xp.where(xp.isinf(data), xp.nan, data)
    objective = Likelihood.of(problem._with(data=data))
    start = layout.flat if start is None else start
    search, chart, value, hessian = minimise(objective, start, _settings(problem, options))

    information = Information(hessian, factored=False)
    if options.information == "expected":
        information = objective.information(chart, options.key)
    measured = all_finite(information.values)
    information = information._replace(values=xp.where(measured, information.values, 0))
    inverse = chart.with_edges(information).invert()
    if options.information != "expected":
        inverse = _lasting(inverse, hessian, search)
    if options.information == "sandwich":  # Huber, 1967; White, 1982
        meat = smooth_root(gram(adjoint(mm(_scores(objective, chart), inverse.root))))
        inverse = inverse._replace(root=mm(inverse.root, meat))
    inverse = inverse.mapped(chart.jacobian()) if layout.restricted else inverse
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (xp.isnan(data).all(), Status.NO_DATA),
        inherited(search.status),
        (~measured, Status.NON_FINITE),
        (inverse.indefinite, Status.NOT_AN_OPTIMUM),
        (inverse.singular, Status.UNIDENTIFIABLE),
    )
    return layout.estimate(
        void_unless(valid, layout.decode(chart.u)),
        inverse,
        status,
        chart.on_edge,
        log_likelihood=void_unless(valid, -value),
        steps=search.steps,
        history=_history(search.memory.stepper, value) if options.method == "em" else None,
    )
