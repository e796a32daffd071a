"""Maximise a likelihood and attach its errors: the core of `mle`, EM and noise learning."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from estimax._checks.arrays import all_finite, as_count, one_of
from estimax._checks.static import Static
from estimax._linalg.derivatives import pin
from estimax._linalg.information import Information
from estimax._linalg.noise import smooth_root
from estimax._linalg.small import adjoint, gram, mm
from estimax._types import Key, Scalar, Vector
from estimax.bounds._information import expected
from estimax.bounds._problem import Problem, optional_key
from estimax.fit import _steppers
from estimax.fit._loop import Search, chart, implicitly, with_edges
from estimax.fit._newton import Expansion, expand_by_autodiff, newton
from estimax.params._layout import Layout
from estimax.results._estimate import Estimate
from estimax.results._result import void_unless
from estimax.results._status import Status, first_failure, inherited

_MOST_FOR_NEWTON = 50


class Options(eqx.Module):
    """How to search, and which errors to report."""

    method: str = eqx.field(static=True)
    information: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    rule: Static | None = None  # the optax optimiser, or the EM update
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
        rule = None if optimizer is None else Static(optimizer)
        return cls(method, information, steps, rule, optional_key(key))


class Minimum(NamedTuple):
    """The end of a search, with implicit derivatives."""

    search: Search
    scalars: Callable[[Vector], Vector]  # the chart there
    value: Scalar
    hessian: Array


def minimise(
    loss: Callable[[Vector], Scalar],
    layout: Layout,
    start: Vector,
    *,
    terms: int,
    max_steps: int = 300,
    stepper: Any = None,
    curvature: Callable[..., Array] | None = None,
    unit: Callable[[Scalar], Any] = lambda _: 1,
) -> Minimum:
    """Minimise a function of the free scalars, by Newton's method unless told otherwise.

    Args:
        stepper: Makes a `Stepper` from the objective in search coordinates and the start there.
        curvature: Gives a stand-in for the Hessian of `loss`, from a chart and its origin.
    """
    objective = jax.jit(lambda u: loss(layout.decode(u)).astype(u.dtype))
    zero = jnp.zeros_like(start)

    @jax.jit
    def exact(u: Vector, edge: Vector) -> Expansion:
        scalars = chart(layout, u, edge)
        return expand_by_autodiff(lambda z: loss(scalars(z)).astype(u.dtype), zero)

    def approximate(u: Vector, edge: Vector) -> Expansion:
        scalars = chart(layout, u, edge)
        value, slope = jax.value_and_grad(loss)(scalars(zero))
        # The chart's own bending is all the curvature there is near a limit.
        _, gradient, bending = expand_by_autodiff(lambda z: (slope * scalars(z)).sum(), zero)
        matrix = curvature(scalars, zero)  # type: ignore[misc]
        bending = jnp.diag(bending)
        bending = jnp.where(jnp.abs(bending) > jnp.diag(matrix) / 4, bending, 0)
        bending = jnp.where(jnp.diag(matrix) < 1e-3 * -bending, bending, jnp.maximum(bending, 0))
        return value.astype(u.dtype), gradient, matrix + jnp.diag(bending)

    def solve(u: Vector) -> Search:
        return newton(
            objective,
            exact if curvature is None else approximate,
            layout,
            u,
            max_steps=max_steps,
            terms=terms,
            exact=curvature is None,
            unit=unit,
            stepper=None if stepper is None else stepper(objective, u),
        )

    search = implicitly(objective, solve, layout.encode(start))
    value, _, hessian = exact(search.u, search.edge)
    if curvature is None:
        # The solver has these values; computing them again is for their derivatives alone.
        value, hessian = pin(value, search.memory.value), pin(hessian, search.memory.curvature)
    return Minimum(search, chart(layout, search.u, search.edge), value, hessian)


def _stepper(problem: Problem, options: Options) -> Any:
    layout, method, rule = problem.layout, options.method, options.rule
    if method == "lbfgs" or (method == "auto" and len(layout.flat) > _MOST_FOR_NEWTON):
        return lambda objective, _: _steppers.lbfgs_stepper(objective)
    if rule is None:
        return None
    if method == "optax":
        return lambda objective, u: _steppers.optax_stepper(rule.value, objective, layout, u)

    def update(u: Vector) -> Vector:
        params = rule(layout.unpack(layout.decode(u)), problem.data)
        return layout.encode(layout.pack_like("the result of step", params).astype(u.dtype))

    return lambda objective, u: _steppers.fixed_point_stepper(
        update, objective, u, options.max_steps
    )


def _history(search: Search, last: Scalar) -> Array:
    """Log-likelihoods from a fixed-point stepper; the final one stands for all later steps."""
    history = search.memory.stepper
    return lax.stop_gradient(-jnp.where(jnp.isnan(history), last, history))


def maximise(problem: Problem, options: Options, start: Vector | None = None) -> Estimate:
    """The maximum-likelihood estimate, from the problem's own start unless given another."""
    layout, data = problem.layout, problem.data
    valid = problem.valid & ~jnp.isinf(data).any()
    data = jnp.where(jnp.isinf(data), jnp.nan, data)
    loss = lambda flat: -problem.build(flat)._total(data)

    def fisher(scalars: Callable[[Vector], Vector], zero: Vector) -> Information:
        return expected(lambda z: problem.build(scalars(z)), zero, data, options.key).information

    search, scalars, value, hessian = minimise(
        loss,
        layout,
        layout.flat if start is None else start,
        terms=data.size,
        max_steps=options.max_steps,
        stepper=_stepper(problem, options),
        curvature=(lambda *at: fisher(*at).matrix) if options.method == "scoring" else None,
    )
    zero = jnp.zeros_like(search.u)
    observed = Information(hessian, factored=False)
    information = fisher(scalars, zero) if options.information == "expected" else observed
    measured = all_finite(information.values)
    information = information._replace(values=jnp.where(measured, information.values, 0))
    inverse = with_edges(information, search.edge).invert()
    if options.information == "sandwich":
        scores = jax.jacfwd(lambda z: problem.build(scalars(z))._terms(data))(zero)
        if data.ndim == 0 or scores.size < len(data) * len(zero) or len(data) < 2:
            raise ValueError(
                'information="sandwich" needs a log-density for each of several observations.'
            )
        scores = scores.reshape(len(data), -1, len(zero)).sum(1).astype(zero.dtype)
        meat = smooth_root(gram(adjoint(mm(scores, inverse.root))))
        inverse = inverse._replace(root=mm(inverse.root, meat))
    inverse = inverse.mapped(jax.jacfwd(scalars)(zero))
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (jnp.isnan(data).all(), Status.NO_DATA),
        inherited(search.status),
        (~measured, Status.NON_FINITE),
        (inverse.indefinite, Status.NOT_AN_OPTIMUM),
        (inverse.singular, Status.UNIDENTIFIABLE),
    )
    return layout.estimate(
        void_unless(valid, scalars(zero)),
        inverse,
        status,
        search.edge > 0,
        log_likelihood=void_unless(valid, -value),
        steps=search.steps,
        history=_history(search, value) if options.method == "em" else None,
    )
