"""The choice of smoother, the guard on its accuracy, and its derivatives."""

import jax

from estimax._jax.derivatives import pin, with_derivative
from estimax._jax.namespace import is_host, xp
from estimax._types import Flag, Scalar
from estimax.kalman._recursion.forward import differentiable, lost_digits, mend, resolve, unguarded
from estimax.kalman._recursion.sequential import Pass
from estimax.kalman._recursion.step import widen
from estimax.kalman._recursion.system import System, as_one_program, in_lanes
from estimax.kalman._smoothing.disturbance import smooth_by_disturbance
from estimax.kalman._smoothing.root import Moments, Smoothing, smooth_by_root


def _by_covariance(system: System, method: str) -> tuple[tuple[Scalar, Flag], Moments]:
    """The log-likelihood and whether rounding has spoilt the result, then the moments."""
    if is_host() and method == "parallel":
        return as_one_program(_by_covariance, system, method)

    def candid(system: System, keep: tuple[str, ...]) -> Pass:
        totals, records = unguarded(system, keep, method)
        total = xp.where(lost_digits(system, totals, keep), xp.nan, totals.log_likelihood)
        return totals._replace(log_likelihood=total), records

    filter = lambda system, keep: in_lanes(lambda lanes: candid(lanes, keep), system)
    style = "parallel" if method == "parallel" else "tuned"
    (total, moments), spoilt = smooth_by_disturbance(system, filter, style)
    return (total, spoilt), moments


def _tuned(system: System, method: str) -> Smoothing:
    if method == "sqrt" or (system.diffuse is not None and method != "parallel"):
        return in_lanes(smooth_by_root, system)
    (total, spoilt), moments = _by_covariance(system, method)

    def repair(lanes: System, result: Smoothing, spoilt: Flag) -> Smoothing:
        return mend(spoilt, lambda: smooth_by_root(lanes), widen(result, lanes.lanes))

    return in_lanes(repair, system, (total, moments), spoilt)


def smoothed(system: System, method: str) -> Smoothing:
    """Smooth a system. Differentiable to any order."""
    method = resolve(method, system)

    def pinned(system: System) -> Smoothing:
        accurate = _tuned(xp.stop_gradient(system), method)
        style = "parallel" if method == "parallel" else "differentiable"
        return jax.tree.map(pin, smooth_by_disturbance(system, differentiable, style)[0], accurate)

    return with_derivative(lambda system: _tuned(system, method), pinned)(system)
