"""The choice of smoother, the guard on its accuracy, and its derivatives."""

import functools
from typing import Any

import jax
import numpy as np

from estimax._jax import loops
from estimax._jax.derivatives import pin
from estimax._jax.lanes import in_lanes
from estimax._jax.namespace import xp
from estimax._linalg.belief import Form
from estimax._linalg.conditioning import with_infinities
from estimax._linalg.small import matmul
from estimax._types import Flag, Scalar
from estimax.kalman._recursion.forward import run_forward, run_sparse
from estimax.kalman._recursion.plan import Loop, Method, Plan, planned
from estimax.kalman._recursion.start import for_smoothing, regress_start
from estimax.kalman._recursion.system import System, as_one_program, time_first, time_last
from estimax.kalman._smoothing.disturbance import NEEDED, smooth_by_disturbance
from estimax.kalman._smoothing.root import Moments, Smoothing, smooth_by_root

# From this many rows, a program is worth the loops that reuse settled covariances going back.
_WORTH_COASTING = 2**10


def _run(plan: Plan, system: System) -> tuple[Flag, Smoothing]:
    """The proper part's smoothing by this plan, and whether rounding has spoilt it."""
    parallel, proper, source = plan.loop is Loop.PARALLEL, system.proper_part, None
    if plan.form is Form.ROOT:
        return xp.asarray(np.False_), smooth_by_root(system)
    if plan.whole and parallel:
        (spoilt, total), rest = as_one_program(_whole, system, plan._replace(whole=False))
        return spoilt, Smoothing(total, *rest)
    if plan.whole or system.rows < _WORTH_COASTING:
        spoilt, filtered = run_forward(NEEDED, plan, proper)
    else:
        spoilt, filtered, source = run_sparse(NEEDED, plan, proper)
    result, sound = smooth_by_disturbance(system, filtered, parallel, source)
    if plan.form is Form.BOTH:
        return spoilt, jax.tree.map(pin, result, smooth_by_root(xp.stop_gradient(system)))
    return spoilt | ~sound | xp.isnan(result.log_likelihood), result


def _whole(system: System, plan: Plan) -> tuple[Any, Any]:
    spoilt, (total, *rest) = in_lanes(functools.partial(_run, plan), system, 1)
    return (spoilt, total), rest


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


def smoothed(system: System, method: Method) -> tuple[Scalar, Moments]:
    """The log-likelihood and the smoothed states. Differentiable to any order."""
    system = for_smoothing(system)
    return _integrated(system, planned(_run, system.proper_part.task, method, system))
