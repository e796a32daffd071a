"""The choice of smoother, the guard on its accuracy, and its derivatives."""

from typing import Any

import jax

from estimax._jax import loops
from estimax._jax.derivatives import pin, with_derivative
from estimax._jax.namespace import is_host, xp
from estimax._jax.platforms import is_accelerated
from estimax._linalg.conditioning import with_infinities
from estimax._linalg.small import matmul
from estimax._types import Flag, Scalar
from estimax.kalman._recursion.forward import lost_digits, mend, resolve, unguarded
from estimax.kalman._recursion.sequential import Pass, run_sparse, scan_steps
from estimax.kalman._recursion.start import for_smoothing, regress_start
from estimax.kalman._recursion.step import widen
from estimax.kalman._recursion.system import System, as_one_program, in_lanes, time_first, time_last
from estimax.kalman._smoothing.disturbance import NEEDED, smooth_by_disturbance
from estimax.kalman._smoothing.root import Moments, Smoothing, smooth_by_root

# From this many rows, a program is worth the loops that reuse settled covariances going back.
_WORTH_COASTING = 2**10


def _by_covariance(system: System) -> Smoothing:
    """Across lanes. Those that rounding spoils are redone by square root."""
    proper, source = system.proper_part, None
    long = system.time_invariant and system.rows >= _WORTH_COASTING
    if long and not is_host() and not is_accelerated():
        filtered, source = run_sparse(proper, NEEDED, "covariance")
    else:
        filtered = unguarded(proper, NEEDED, "covariance")
    result, sound = smooth_by_disturbance(system, filtered, "tuned", source)
    spoilt = ~sound | lost_digits(proper, filtered[0], NEEDED) | xp.isnan(result.log_likelihood)
    return mend(spoilt, lambda: smooth_by_root(system), result)


def _in_parallel(system: System) -> tuple[tuple[Scalar, Flag], Any]:
    """The log-likelihood and whether rounding has spoilt the result, then the rest of it."""
    if is_host():
        return as_one_program(_in_parallel, system)

    def candid(lanes: System) -> tuple[Pass, Flag]:
        totals, records = unguarded(lanes, NEEDED, "parallel")
        return (totals, records), lost_digits(lanes, totals, NEEDED)

    filtered, lost = in_lanes(candid, system.proper_part)
    (total, *rest), sound = smooth_by_disturbance(system, filtered, "parallel")
    return (total, lost | ~sound | xp.isnan(total)), rest


def _tuned(system: System, method: str) -> Smoothing:
    if method != "parallel":
        return in_lanes(smooth_by_root if method == "sqrt" else _by_covariance, system)
    (total, spoilt), rest = _in_parallel(system)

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
        filtered = scan_steps(system.proper_part, NEEDED, "both", "differentiable")
        smooth = smooth_by_disturbance(system, filtered, style)[0]
        return _integrated(system, jax.tree.map(pin, smooth, accurate))

    fast = lambda system: _integrated(system, _tuned(system, method))
    return with_derivative(fast, pinned)(for_smoothing(system))
