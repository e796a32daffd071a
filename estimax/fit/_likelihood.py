"""Maximise a likelihood and attach its errors: the core of `mle`, EM and noise learning."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.tree_util import Partial

from estimax._checks.arrays import all_finite, as_count, one_of
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host
from estimax._jax.tracing import Traced
from estimax._jax.trees import Internal
from estimax._linalg.information import Information
from estimax._linalg.noise import smooth_root
from estimax._linalg.small import adjoint, gram, mm
from estimax._types import Key, Matrix, Params, Scalar, Vector
from estimax.bounds._information import expected
from estimax.bounds._problem import Family, Problem, optional_key
from estimax.distributions._base import Distribution, Expansion, Trial
from estimax.fit._curvature import endless_axes, falls_short, observed, on_chart
from estimax.fit._newton import Settings, minimise, with_curvature
from estimax.fit._objective import Chart, Objective
from estimax.fit._steppers import LBFGS, FixedPoint, Optimiser, Stepper, check_optimizer
from estimax.results._estimate import Estimate, Tally
from estimax.results._result import void_unless
from estimax.results._rounding import is_displaced, is_ill_conditioned
from estimax.results._status import Status, first_failure, inherited

_MOST_FOR_NEWTON = 50  # parameters, past which a Hessian at every step costs more than it saves


_RUNNING_AWAY = 0.05  # a parameter's least share in an endless direction, to be named with it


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

    @property
    def is_users(self) -> bool:
        """Whether the model is a user's function, and so may do anything with its parameters."""
        return isinstance(self.problem.model, Traced)

    @property
    def kinked(self) -> bool:
        if not self.is_users or (example := self.problem.model.output)._recursive:
            return False
        return example._kinked or self.problem.model.survey.kinked

    def along(self, chart: Chart) -> Callable[[Vector], Distribution]:
        return Partial(_through, self.family, chart.prepared())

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
            check_optimizer(optimizer)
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
    """The gradient of each term of the log-density."""
    data, length, zero = objective.problem.data, objective.problem.length, chart.origin
    scores = jax.jacfwd(lambda z: objective.along(chart)(z)._padded_terms(data, length))(zero)
    return scores.reshape(-1, len(zero)).astype(zero.dtype)


def _by_observation(scores: Matrix, data: Array) -> Matrix:
    if data.ndim == 0 or len(scores) < len(data) or len(data) < 2:
        raise ValueError(
            'information="sandwich" needs a log-density for each of several observations.'
        )
    return scores.reshape(len(data), -1, scores.shape[1]).sum(1)


def _example(problem: Problem) -> Distribution:
    """One of the model's kind, which need not hold numbers."""
    return problem.model.output if isinstance(problem.model, Traced) else problem.build.example()


def _settings(problem: Problem, options: Options) -> Settings:
    many = options.method == "auto" and problem.layout.size > _MOST_FOR_NEWTON
    stepper = LBFGS() if many or options.method == "lbfgs" else options.stepper
    scoring = Partial(_score_expansion, options.key)
    approximate = scoring if options.method == "scoring" else None
    more: Any = {"recursive": _example(problem)._recursive, "scores": _scores}
    return Settings(problem.size, options.max_steps, stepper, approximate, **more)


def _history(losses: Array, last: Scalar) -> Array:
    """Log-likelihoods from a fixed-point stepper; the final one stands for all later steps."""
    return xp.stop_gradient(-xp.where(xp.isnan(losses), last, losses))


def tally(problem: Problem) -> Tally:
    """What the information criteria of its fit count."""
    return Tally(
        xp.int32(problem.layout.size), _example(problem)._counted(problem.data).astype(xp.int32)
    )


def maximise(problem: Problem, options: Options, start: Vector | None = None) -> Estimate:
    """The maximum-likelihood estimate, from the problem's own start unless given another."""
    layout, data = problem.layout, problem.data
    if options.stepper is None and Likelihood.of(problem).is_users:
        layout = layout.in_own_units()
    valid = problem.valid & ~xp.isinf(data).any()
    data = xp.where(xp.isinf(data), xp.nan, data)
    objective = Likelihood.of(problem._with(data=data, layout=layout))
    start = layout.flat if start is None else start
    settings = _settings(problem, options)
    search, chart, value, hessian = end = minimise(objective, start, settings)
    if options.information == "expected":
        information = objective.information(chart, options.key)
        measured = all_finite(information.values)
        information = on_chart(information, chart)
        inverse = information.invert()
    else:
        measured = all_finite(hessian)
        information, inverse = observed(objective, end, settings.scores)
    endless, flat = xp.zeros(layout.size, bool), layout.decode(chart.u)
    if objective.is_users:
        endless = endless_axes(
            objective, end, inverse.root, layout.encode(start), settings.approximate
        )
        inverse = inverse.without(endless, _RUNNING_AWAY)
    spoilt = is_ill_conditioned(inverse, information.factored) | falls_short(end, inverse)
    if options.information == "sandwich":  # Huber, 1967; White, 1982
        scores = _by_observation(_scores(objective, chart), data)
        inverse = inverse._replace(
            root=mm(inverse.root, smooth_root(gram(adjoint(mm(scores, inverse.root)))))
        )
    inverse = chart.in_free_scalars(inverse)
    spoilt |= is_displaced(flat, inverse.std)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (xp.isnan(data).all(), Status.NO_DATA),
        inherited(search.status),
        (~measured, Status.NON_FINITE),
        (inverse.indefinite | endless.any(), Status.NOT_AN_OPTIMUM),
        (inverse.singular, Status.UNIDENTIFIABLE),
        (spoilt, Status.INACCURATE),
    )
    return layout.estimate(
        void_unless(valid, flat),
        inverse,
        status,
        chart.on_edge,
        log_likelihood=void_unless(valid, -value),
        steps=search.steps,
        _tally=tally(problem),
        history=_history(search.memory.stepper, value) if options.method == "em" else None,
    )
