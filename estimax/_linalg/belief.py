"""A Gaussian belief that is updated one step at a time, accurately and differentiably."""

from collections.abc import Callable
from typing import Any, NamedTuple

from estimax._jax.derivatives import pin, with_derivative
from estimax._jax.namespace import xp
from estimax._linalg import conditioning
from estimax._linalg.conditioning import Gain
from estimax._linalg.factor import square_root, triangularize
from estimax._linalg.small import gram, mm, sandwich, symmetric
from estimax._types import Mask, Matrix, Vector

Form = Any
"""A matrix, or None in a belief that does not keep that form."""


class Belief(NamedTuple):
    """N(mean, cov + κ diffuse diffuseᴴ) as κ → ∞.

    It holds the covariance, a square root, or both, and each operation keeps to that form. The
    covariance is the quickest and the root the most accurate. With both, `root` carries the value
    and `cov` its derivatives, which a singular root does not have; see `pin`.
    """

    mean: Vector
    cov: Form
    root: Form
    diffuse: Matrix | None

    @property
    def finite_cov(self) -> Matrix:
        """The covariance without its diffuse part, whichever the form."""
        return gram(self.root) if self.cov is None else symmetric(self.cov)

    @property
    def total_cov(self) -> Matrix:
        """The covariance, infinite where nothing is known yet."""
        return conditioning.with_infinities(self.finite_cov, self.diffuse)


def believe(mean: Vector, cov: Matrix, diffuse: Matrix | None = None) -> Belief:
    """The belief with these moments, in both forms."""
    return Belief(mean, cov, square_root(xp.stop_gradient(cov)), diffuse)


def rebuild(
    mean: Vector, cov: Matrix | None, wide_root: Matrix | None, diffuse: Matrix | None
) -> Belief:
    """The belief with a square root and a symmetric covariance, of whichever are given."""
    cov = None if cov is None else symmetric(cov)
    if wide_root is None:
        return Belief(mean, cov, None, diffuse)
    if cov is None:
        return Belief(mean, None, triangularize(wide_root), diffuse)
    root = triangularize(xp.stop_gradient(wide_root))
    return Belief(mean, pin(cov, gram(root)), root, diffuse)


def in_best_form(take: Callable[..., Any], belief: Belief, *given: Any) -> tuple[Belief, Any]:
    """`take(belief, *given)`, by square root alone unless it is differentiated. It gives a belief,
    which gets both forms again, and anything else."""

    def by_root(parts: tuple[Any, ...]) -> tuple[Belief, Any]:
        belief, rest = take(parts[0]._replace(cov=None), *parts[1:])
        return belief._replace(cov=belief.finite_cov), rest

    return with_derivative(by_root, lambda parts: take(*parts))((belief, *given))


def _root_of(cov: Matrix, known: Matrix | None) -> Matrix:
    return square_root(xp.stop_gradient(cov)) if known is None else known


def narrow(
    belief: Belief,
    H: Matrix,
    R: Matrix,
    observed: Mask,
    R_root: Matrix | None = None,
    noisy: bool = False,
) -> tuple[Belief, Gain]:
    """The half of conditioning on y = H x + v that needs no data. It leaves the root wide."""
    mean, cov, root, diffuse = belief
    gain = None
    if root is not None:
        given: tuple[Any, Any, Any, Any] = (root, diffuse, H, _root_of(R, R_root))
        given = given if cov is None else xp.stop_gradient(given)
        root, diffuse, gain = conditioning.condition_root(*given, observed, noisy)  # type: ignore[call-arg]
    if cov is not None:
        cov, diffuse, gain = conditioning.condition_cov(cov, belief.diffuse, H, R, observed, gain)
        cov = cov if root is None else pin(cov, gram(root))
    assert gain is not None
    return Belief(mean, cov, root, diffuse), gain


def observe(
    belief: Belief, H: Matrix, R: Matrix, innovation: Vector, observed: Mask
) -> tuple[Belief, Gain, Vector]:
    """Condition on y = H x + v. Returns the new belief, the gain and each channel's surprise."""
    belief, gain = narrow(belief, H, R, observed)
    mean, surprise = conditioning.correct(gain, belief.mean, xp.where(observed, innovation, 0))
    return rebuild(*belief._replace(mean=mean)), gain, surprise


def advance(
    belief: Belief, mean: Vector, F: Matrix, Q: Matrix, Q_root: Matrix | None = None
) -> Belief:
    """The belief about F x + w, whose mean the caller supplies."""
    _, cov, root, diffuse = belief
    return rebuild(
        mean,
        None if cov is None else sandwich(F, cov) + Q,
        None if root is None else xp.concatenate([mm(F, root), _root_of(Q, Q_root)], 1),
        None if diffuse is None else conditioning.map_diffuse(F, diffuse),
    )
