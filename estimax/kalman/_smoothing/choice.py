"""The choice of smoother, the guard on its accuracy, and its derivatives."""

from typing import Any

import jax

from estimax._jax import loops
from estimax._jax.derivatives import pin, with_derivative
from estimax._jax.namespace import is_host, xp
from estimax._linalg.conditioning import with_infinities
from estimax._linalg.small import matmul
from estimax._types import Flag, Scalar
from estimax.kalman._recursion.forward import lost_digits, mend, resolve, unguarded
from estimax.kalman._recursion.sequential import Pass, scan_steps
from estimax.kalman._recursion.start import for_smoothing, regress_start
from estimax.kalman._recursion.step import widen
from estimax.kalman._recursion.system import System, as_one_program, in_lanes, time_first, time_last
from estimax.kalman._smoothing.disturbance import smooth_by_disturbance
from estimax.kalman._smoothing.root import Moments, Smoothing, smooth_by_root


def _by_covariance(system: System, method: str) -> tuple[tuple[Scalar, Flag], Any]:
    """The log-likelihood and whether rounding has spoilt the result, then the rest of it."""
    if is_host() and method == "parallel":
        return as_one_program(_by_covariance, system, method)

    def candid(system: System, keep: tuple[str, ...]) -> Pass:
        totals, records = unguarded(system, keep, method)
        total = xp.where(lost_digits(system, totals, keep), xp.nan, totals.log_likelihood)
        return totals._replace(log_likelihood=total), records

    filter = lambda system, keep: in_lanes(lambda lanes: candid(lanes, keep), system)
    style = "parallel" if method == "parallel" else "tuned"
    (total, *rest), spoilt = smooth_by_disturbance(system, filter, style)
    return (total, spoilt), rest


def _tuned(system: System, method: str) -> Smoothing:
    if method == "sqrt":
        return in_lanes(smooth_by_root, system)
    (total, spoilt), rest = _by_covariance(system, method)

    def repair(lanes: System, result: Smoothing, spoilt: Flag) -> Smoothing:
        return mend(spoilt, lambda: smooth_by_root(lanes), widen(result, lanes.lanes))

    return in_lanes(repair, system, Smoothing(total, *rest), spoilt)


def _integrated(system: System, proper: Smoothing) -> tuple[Scalar, Moments]:
    """With the unknowns of the start integrated out."""
    total, (means, cov, lag), *surprises = proper
    mean, effects = means[..., 0], means[..., 1:]
    if system.diffuse is None:
        return total, Moments(mean, cov, lag)
    total, spread, best, _ = regress_start(system, total, *surprises)
    roots = matmul(effects, spread.root[None])
    cov, lag = cov + matmul(roots, roots.mT), lag + matmul(xp.roll(roots, -1, 0), roots.mT)
    infinite = lambda: time_first(with_infinities(*time_last((cov, spread.infinite(effects)))))
    cov = loops.if_needed((spread.unseen != 0).any(), infinite, cov)
    return total, Moments(mean + (effects * best[None, None]).sum(2), cov, lag)


def smoothed(system: System, method: str) -> tuple[Scalar, Moments]:
    """The log-likelihood and the smoothed states. Differentiable to any order."""
    method = resolve(method, system)

    def pinned(system: System) -> tuple[Scalar, Moments]:
        accurate = _tuned(xp.stop_gradient(system), method)
        style = "parallel" if method == "parallel" else "differentiable"
        plainly = lambda system, keep: scan_steps(system, keep, "both", "differentiable")
        smooth = smooth_by_disturbance(system, plainly, style)[0]
        return _integrated(system, jax.tree.map(pin, smooth, accurate))

    fast = lambda system: _integrated(system, _tuned(system, method))
    return with_derivative(fast, pinned)(for_smoothing(system))
