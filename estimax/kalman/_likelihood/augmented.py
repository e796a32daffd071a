"""A filter over a whole record, with the unknowns of its start integrated out afterwards."""

from typing import Any, NamedTuple

from estimax._jax.namespace import xp
from estimax._linalg.conditioning import rounding_level
from estimax._linalg.small import diagonal, eps, gram, matmul, mm, or_one
from estimax._types import Matrix, Scalar
from estimax.kalman._recursion.driver import Record
from estimax.kalman._recursion.forward import forward
from estimax.kalman._recursion.plan import Method
from estimax.kalman._recursion.responses import responses
from estimax.kalman._recursion.start import cushioned, regress_start
from estimax.kalman._recursion.system import System

_NEAR_THE_LIMIT = 0.1
_STATES = ("predicted_mean", "predicted_cov", "mean", "cov")


class Augmented(NamedTuple):
    """A filter with a proper start, and what integrating over its mean adds.

    Surprises and means have a last axis: their values at the best first mean, then their change
    along each axis of its uncertainty. With no diffuse state there is only the first.
    """

    log_likelihood: Scalar
    proper: System
    records: Record
    root: Any = None  # those axes, as shifts along the diffuse directions
    unseen: Any = None  # which of them are instead unit directions that no data see


def augment(system: System, method: Method, states: bool = False) -> Augmented:
    """Filter, recording gains and surprises, and if asked the `states` too."""
    keep, directions = ("gain", "surprise", *(_STATES if states else ())), system.diffuse
    proper = cushioned(system).proper_part
    total, _, records = forward(proper, keep, method)
    means = ("predicted_mean", "mean") if states else ()
    widened = {name: getattr(records, name)[..., None] for name in ("surprise", *means)}
    if directions is None:
        return Augmented(total, proper, records._replace(**widened))
    effects = responses(proper, records.gain, directions, states)
    columns = xp.concatenate([widened["surprise"], effects.surprise], -1)
    total, spread, best, widened["surprise"] = regress_start(
        system, total, columns, records.gain.precision
    )
    axes = xp.concatenate([best[:, None], spread.root + spread.unseen], 1)
    for name in means:
        moved = matmul(getattr(effects, name), axes[None])
        widened[name] = xp.concatenate([widened[name] + moved[..., :1], moved[..., 1:]], -1)
    unseen = (spread.unseen != 0).any(0)
    return Augmented(total, proper, records._replace(**widened), spread.root, unseen)


def stand_in_prior(system: System) -> tuple[Matrix, Scalar]:
    """A finite prior that acts as diffuse, and the relative error of derivatives without it.

    It is wider by 1/√eps than what the whole record leaves, which balances bias against rounding.
    """
    system, tiny = xp.stop_gradient(system), eps(system.m0)
    cov = gram(mm(system.diffuse, augment(system, Method.SEARCH).root))
    records = forward(system, ("predicted_diffuse", "cov"), Method.SEARCH).records
    spent = (records.predicted_diffuse != 0).any((1, 2))[:, None]
    peak = xp.where(spent, xp.diagonal(records.cov, 0, 1, 2), 0).max(0)
    swelling = xp.where(diagonal(cov) > 0, peak / or_one(diagonal(cov)), 0).max()
    # Near the filter's limit of rank it puts directions off, and so spends other observations.
    put_off = swelling * rounding_level(cov) ** 2 > _NEAR_THE_LIMIT
    return cov / tiny**0.5, xp.where(put_off, xp.inf, tiny * swelling)
