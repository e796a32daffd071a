"""A Gaussian belief that is updated one step at a time, accurately and differentiably."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from estimax._jax.derivatives import pin, with_derivative
from estimax._jax.namespace import xp
from estimax._linalg import conditioning
from estimax._linalg.factor import square_root, triangularize
from estimax._linalg.small import gram, mm, sandwich, symmetric
from estimax._types import Matrix, Vector


class Form(enum.Enum):
    """What a `Belief` holds."""

    COVARIANCE = enum.auto()
    ROOT = enum.auto()
    BOTH = enum.auto()


class Belief(NamedTuple):
    """N(mean, cov + κ diffuse diffuseᴴ) as κ → ∞.

    It holds the covariance, a square root, or both, and each operation keeps to that form. The
    covariance is the quickest and the root the most accurate. With both, `root` carries the value
    and `cov` its derivatives, which a singular root does not have; see `pin`.
    """

    mean: Vector
    cov: Any  # these two are None if it does not keep that form
    root: Any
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


def _each(change: Callable[[Belief], Belief], tree: Any) -> Any:
    is_one = lambda node: isinstance(node, Belief)
    return jax.tree.map(lambda x: change(x) if is_one(x) else x, tree, is_leaf=is_one)


def in_form(tree: Any, form: Form) -> Any:
    """With each belief, which has both forms, in this one."""
    dropped: Any = {Form.COVARIANCE: {"root": None}, Form.ROOT: {"cov": None}}.get(form, {})
    return _each(lambda belief: belief._replace(**dropped), tree)


def squared(tree: Any) -> Any:
    """With each belief's wide root made square."""
    return _each(lambda belief: rebuild(*belief), tree)


def in_best_form(take: Callable[..., Any], state: Any, *given: Any) -> tuple[Any, Any]:
    """`take(state, *given)`, by square roots alone unless it is differentiated. It gives a state,
    whose beliefs get both forms again, and anything else."""

    def by_root(parts: tuple[Any, ...]) -> tuple[Any, Any]:
        state, rest = take(in_form(parts[0], Form.ROOT), *parts[1:])
        return _each(lambda belief: belief._replace(cov=belief.finite_cov), state), rest

    return with_derivative(by_root, lambda parts: take(*parts))((state, *given))


def root_of(cov: Matrix, known: Matrix | None) -> Matrix:
    return square_root(xp.stop_gradient(cov)) if known is None else known


def advance(
    belief: Belief, mean: Vector, F: Matrix, Q: Matrix, Q_root: Matrix | None = None
) -> Belief:
    """The belief about F x + w, whose mean the caller supplies."""
    _, cov, root, diffuse = belief
    return rebuild(
        mean,
        None if cov is None else sandwich(F, cov) + Q,
        None if root is None else xp.concatenate([mm(F, root), root_of(Q, Q_root)], 1),
        None if diffuse is None else conditioning.map_diffuse(F, diffuse),
    )
