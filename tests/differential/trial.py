"""One drawn problem, and the verdict on the answer to it."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import estimax as ex

MOST_SHIFT, MOST_CHANGE = 0.1, 0.02  # what `ok` promises of estimates and of variances
SMALLEST = 1e-37  # of a variance in float32


class Errors(NamedTuple):
    shift: float  # the worst, in standard errors
    change: float  # the worst relative error of a variance
    held: bool  # float32 can hold the answer with room to spare
    exists: bool = True


class Trial(NamedTuple):
    label: str
    run: Callable  # from `data` to a tuple of results
    data: np.ndarray
    judge: Callable  # from those results to `Errors`, in float64 and without estimax


class Verdict(NamedTuple):
    label: str
    status: str  # the first that is not OK
    errors: Errors
    narrow: bool  # whether the result is in float32

    @property
    def wrong(self):
        fine = self.errors.shift <= MOST_SHIFT and self.errors.change <= MOST_CHANGE
        return self.status == "OK" and not fine

    @property
    def refused(self):
        """Although the result's type can hold the answer."""
        return self.status != "OK" and self.errors.exists and (self.errors.held or not self.narrow)


def compare(value, variance, right_value, right_variance):
    std = np.sqrt(right_variance)
    room = (np.finfo(np.float32).eps * np.abs(right_value) / std).max() < MOST_SHIFT / 2
    room &= np.min(right_variance) > SMALLEST and np.max(right_variance) < 1 / SMALLEST
    change = np.abs(np.asarray(variance, float) / right_variance - 1).max()
    return Errors(np.abs((value - right_value) / std).max(), change, bool(room))


def worst(*errors):
    shifts, changes, held, exist = zip(*errors, strict=True)
    return Errors(np.max(shifts), np.max(changes), all(held), all(exist))


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def with_gaps(rng, y):
    """Often none; else scattered ones and an outage, but never at the very end."""
    y = np.array(y, float)
    if rng.random() < 0.5:
        y[:-1][rng.random(y[:-1].shape) < rng.uniform(0, 0.2)] = np.nan
        first = rng.integers(len(y) * 4 // 5)
        y[first : first + len(y) // 10] = np.nan
    return y


def verdict(draw, seed, call=None):
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        trial = draw(np.random.default_rng(seed))
        if call:  # JAX rounds the data before estimax has them, so the judge gets those too
            trial.data[...] = jax.device_put(trial.data)
        results = jax.device_get((call(trial.run) if call else trial.run)(trial.data))
        errors = trial.judge(*results)
    status = [*(ex.Status(int(x.status)).name for x in results if x.status), "OK"][0]
    narrow = any(x.dtype == np.float32 for x in jax.tree.leaves(results))
    return Verdict(f"{draw.__name__} {seed}: {trial.label}", status, errors, narrow)
