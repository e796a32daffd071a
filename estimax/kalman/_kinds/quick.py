"""Ordinary streaming steps of a linear model, at the speed of a control loop.

They give None if anything about the call is unusual, and the caller then takes the general step.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from estimax._checks.covariance import is_covariance
from estimax._jax.namespace import on_host, xp
from estimax._jax.trees import common_dtype
from estimax._linalg import quick
from estimax._linalg.factor import square_root
from estimax._linalg.noise import dense
from estimax.results._result import SUCCESS

_REMEMBERED = 64  # models or covariances: enough for several that take turns
# The fields but F and the covariances, and their ranks in a constant model.
_PLAIN = {"H": 2, "G": 2, "B": 2, "u": 1, "d": 1, "m0": 1}
_READINGS = (np.ndarray, float, np.float64, np.float32)  # types of y that need no converting


class _Same:
    """A key that is equal for the same object, which it keeps alive."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: Any) -> bool:
        return self.held is other.held


def _may_change(x: Any) -> bool:
    """JAX's arrays never do, nor our own read-only copies."""
    return isinstance(x, np.ndarray) and (x.flags.writeable or not x.flags.owndata)


def _root(cov: Array, size: int, dtype: np.dtype, definite: bool = False) -> Any:
    """A square root; None if this is no constant covariance."""
    how = _remembered_root.__wrapped__ if _may_change(cov) else _remembered_root
    return how(_Same(cov), size, dtype, definite)


@functools.lru_cache(_REMEMBERED)
def _remembered_root(cov: _Same, size: int, dtype: np.dtype, definite: bool) -> Any:
    with on_host():
        host = xp.asarray(cov.held, dtype)
        usable = host.ndim < 3 and common_dtype(host, cov.held) == dtype and is_covariance(host)
        root = square_root(dense(host, size)) if usable else None
    return None if root is None or (definite and not root.any(0).all()) else root


class _Ready(NamedTuple):
    """A constant `StateSpace`. It serves models that differ in F, which may be new at each step."""

    sensor: quick.Sensor
    d: np.ndarray | None
    moved: quick.PreArray
    c: np.ndarray | None
    shape: tuple[int]  # of the mean
    F: tuple[Any, np.ndarray | None]  # the first that it came with, and that in NumPy


def _transition(F: Any, dtype: np.dtype) -> np.ndarray | None:
    """F in NumPy, if it is constant and no wider than this type."""
    host = np.asarray(F)
    fits = host.dtype == dtype or common_dtype(np.zeros((), dtype), F) == dtype
    return host.astype(dtype, copy=False) if fits and host.ndim == 2 else None


def _in_numpy(fields: dict[str, Any], dtype: np.dtype) -> _Ready | None:
    if fields["dof"] is not None:
        return None
    given = {k: np.asarray(x) for k in _PLAIN if (x := fields[k]) is not None}
    everything = np.concatenate(list(given.values()), None)
    if everything.dtype != dtype:
        if common_dtype(fields, np.zeros((), dtype)) != dtype:
            return None
        given = {k: x.astype(dtype) for k, x in given.items()}
    H, G, B, u, P0 = given["H"], given.get("G"), given.get("B"), given.get("u"), fields["_P0"]
    if any(x.ndim != _PLAIN[k] for k, x in given.items()) or not math.isfinite(everything.sum()):
        return None
    R = _root(fields["R"], len(H), dtype, definite=True)
    Q = _root(fields["Q"], (H if G is None else G).shape[1], dtype)
    if R is None or Q is None or (P0 is not None and _root(P0, H.shape[1], dtype) is None):
        return None
    Q, c = Q if G is None else G.dot(Q), u if B is None else B.dot(u)  # type: ignore[arg-type]
    n, F = H.shape[1], None if _may_change(fields["F"]) else fields["F"]
    moved, F = quick.PreArray.of(Q, n), (F, None if F is None else _transition(F, dtype))
    return _Ready(quick.Sensor.of(H, R), given.get("d"), moved, c, (n,), F)


_steps: dict[tuple[Any, ...], tuple[Any, _Ready | None]] = {}
_all_but_F = operator.itemgetter("H", "Q", "R", "G", "B", "u", "d", "m0", "_P0", "dof")


def _ready(fields: dict[str, Any], mean: Any) -> _Ready | None:
    """The model in NumPy, if constant, valid, suited to the mean, and with R of full rank."""
    arrays = _all_but_F(fields)
    known = _steps.get(key := (mean.dtype, *map(id, arrays)))
    if known is None:
        known = arrays, _in_numpy(fields, mean.dtype)  # holding the arrays keeps their ids theirs
        if not any(map(_may_change, arrays)):
            if len(_steps) >= _REMEMBERED:
                _steps.clear()
            _steps[key] = known
    now = known[1]
    return now if now is not None and mean.shape == now.shape else None


@np.errstate(all="ignore")
def update(model: dict[str, Any], state: dict[str, Any], y: Any) -> dict[str, Any] | None:
    """The fields of a `FilterState` that an observation changes."""
    belief = quick.on_host_if_proper(state["_belief"])
    if belief is None or type(y) not in _READINGS or (now := _ready(model, belief.mean)) is None:
        return None
    row, dtype = np.asarray(y), belief.mean.dtype
    if row.dtype.kind != "f" or row.ndim > 1 or row.size != len(now.sensor.H):
        return None
    if dtype != jax.dtypes.canonicalize_dtype(float) and common_dtype(belief.mean, y) != dtype:
        return None
    row = row.astype(dtype).ravel()
    after, density = quick.condition(belief, now.sensor, row if now.d is None else row - now.d)
    total = np.array(float(state["log_likelihood"]) + density, dtype)
    if after is None or not math.isfinite(total):
        return None
    return {"status": SUCCESS, "log_likelihood": total, "_belief": after}


@np.errstate(all="ignore")
def predict(model: dict[str, Any], state: dict[str, Any]) -> dict[str, Any] | None:
    """The fields of a `FilterState` that a transition changes."""
    belief = quick.on_host_if_proper(state["_belief"])
    if belief is None or (now := _ready(model, belief.mean)) is None:
        return None
    (mean, _, root, diffuse), (given, F) = belief, now.F
    if (F := F if model["F"] is given else _transition(model["F"], mean.dtype)) is None:
        return None
    mean, root = F.dot(mean), now.moved.lower(F, root)[:, : len(F)].copy()
    after = quick.believed(mean if now.c is None else mean + now.c, root, diffuse)
    step = np.array(int(state["step"]) + 1, np.int32)
    return after and {"status": SUCCESS, "step": step, "_belief": after}
