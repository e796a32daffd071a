"""Ordinary streaming steps of a linear model in NumPy, at the speed of a control loop.

They give None if anything about the call is unusual, and the caller then takes the general step.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from estimax._checks.covariance import is_covariance
from estimax._jax.namespace import on_host
from estimax._jax.precision import Precision, working
from estimax._linalg import quick
from estimax._linalg.belief import Belief
from estimax._linalg.factor import square_root
from estimax._linalg.noise import dense
from estimax.results._result import SUCCESS

_REMEMBERED = 64  # models or covariances: enough for several that take turns
# The fields but F and the covariances, and their ranks in a constant model.
_PLAIN = {"H": 2, "G": 2, "B": 2, "u": 1, "d": 1, "m0": 1}
_IN_NUMPY = {np.ndarray, np.float64, np.float32, type(None)}
_ONE = np.int32(1)
_READINGS = (np.ndarray, float, np.float64, np.float32)  # types of y that need no converting


@functools.lru_cache(_REMEMBERED)
def _root_of_bytes(data: bytes, shape: tuple[int, ...], size: int, definite: bool) -> Any:
    cov: Any = np.frombuffer(data).reshape(shape)
    with working(Precision()), on_host():
        root = square_root(dense(cov, size)) if is_covariance(cov) else None
    return None if root is None or (definite and not root.any(0).all()) else root


def _root(cov: Any, size: int, definite: bool = False) -> Any:
    """A square root; None if this is no constant covariance."""
    if cov.ndim > 2:
        return None
    return _root_of_bytes(np.asarray(cov, float).tobytes(), cov.shape, size, definite)


class _Ready(NamedTuple):
    """A constant `StateSpace`. It serves models that differ in F, which may be new at each step."""

    sensor: quick.Sensor
    d: np.ndarray | None
    moved: quick.PreArray
    c: np.ndarray | None
    shape: tuple[int]  # of the mean
    channels: tuple[int]


def _laid_out(fields: dict[str, Any]) -> _Ready | None:
    if fields["dof"] is not None:
        return None
    given = {k: x for k in _PLAIN if (x := fields[k]) is not None}
    if any(x.ndim != _PLAIN[k] for k, x in given.items()):
        return None
    if not math.isfinite(np.concatenate(list(given.values()), None).sum()):
        return None
    given = {k: np.array(x, float) for k, x in given.items()}
    H, G, B, u, P0 = given["H"], given.get("G"), given.get("B"), given.get("u"), fields["_P0"]
    R = _root(fields["R"], len(H), definite=True)
    Q, n = _root(fields["Q"], (H if G is None else G).shape[1]), H.shape[1]
    if R is None or Q is None or (P0 is not None and _root(P0, n) is None):
        return None
    Q, c = Q if G is None else G.dot(Q), u if B is None else B.dot(u)  # type: ignore[arg-type]
    return _Ready(
        quick.Sensor.of(H, R), given.get("d"), quick.PreArray.of(Q, n), c, (n,), (len(H),)
    )


_steps: dict[tuple[int, ...], tuple[Any, _Ready | None]] = {}
_latest: tuple[Any, _Ready | None] = (None, None)  # a model's fields, and its entry in `_steps`
_all_but_F = operator.itemgetter("H", "Q", "R", "G", "B", "u", "d", "m0", "_P0", "dof")


def may_change(x: Any) -> bool:
    """Our own read-only copies never do."""
    return isinstance(x, np.ndarray) and (x.flags.writeable or not x.flags.owndata)


def _looked_up(fields: dict[str, Any]) -> _Ready | None:
    global _latest
    arrays = _all_but_F(fields)
    if type(fields["F"]) is not np.ndarray:
        return None
    if (known := _steps.get(key := tuple(map(id, arrays)))) is None:
        if not _IN_NUMPY.issuperset(map(type, arrays)):
            return None
        if any(map(may_change, arrays)):
            return _laid_out(fields)
        if len(_steps) >= _REMEMBERED:
            _steps.clear()
        known = _steps[key] = arrays, _laid_out(fields)  # holding the arrays keeps their ids theirs
    _latest = fields, known[1]
    return known[1]


def _ready(fields: dict[str, Any], belief: Belief) -> _Ready | None:
    """The model, if it is NumPy's, constant, valid, suited to the belief, and R has full rank."""
    if not quick.is_ordinary(belief):
        return None
    latest, now = _latest
    now = now if fields is latest else _looked_up(fields)
    return now if now is not None and belief.mean.shape == now.shape else None


@np.errstate(all="ignore")
def update(model: dict[str, Any], state: dict[str, Any], y: Any) -> dict[str, Any] | None:
    """The fields of a `FilterState` after an observation."""
    belief = state["_belief"]
    if type(y) not in _READINGS or (now := _ready(model, belief)) is None:
        return None
    row = y if type(y) is np.ndarray and y.ndim else np.array([y])
    if row.dtype.kind != "f" or row.shape != now.channels:
        return None
    after, density = quick.condition(belief, now.sensor, row if now.d is None else row - now.d)
    if after is None or not math.isfinite(total := state["log_likelihood"] + density):
        return None
    return state | {"status": SUCCESS, "log_likelihood": total, "_belief": after, "_mixture": None}


@np.errstate(all="ignore")
def predict(model: dict[str, Any], state: dict[str, Any]) -> dict[str, Any] | None:
    """The fields of a `FilterState` after a transition."""
    belief, F = state["_belief"], model["F"]
    if (now := _ready(model, belief)) is None or F.ndim != 2:
        return None
    mean, root = F.dot(belief.mean), now.moved.lower(F, belief.root)[1]
    after = quick.believed(mean if now.c is None else mean + now.c, root, belief.diffuse)
    step = state["step"] + _ONE
    return after and state | {"status": SUCCESS, "step": step, "_belief": after, "_mixture": None}
