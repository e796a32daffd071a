"""Kalman filtering, smoothing and noise learning."""

from estimax.kalman._diagnostics import Consistency, Whiteness, nees, nis, whiteness
from estimax.kalman._em import em
from estimax.kalman._filter import filter, gains, log_likelihood
from estimax.kalman._forecast import forecast
from estimax.kalman._learn import learn_noise
from estimax.kalman._learning.descent import Tuned
from estimax.kalman._merge import Merged, merge
from estimax.kalman._pooled import learn_pooled
from estimax.kalman._posterior_bound import TrackingBound, posterior_crlb
from estimax.kalman._results import Filtered, Forecast, Gains, Smoothed
from estimax.kalman._series import Component
from estimax.kalman._simulate import Simulation, simulate
from estimax.kalman._smoother import sample_states, smooth
from estimax.kalman._steady_state import steady_state
from estimax.kalman._streaming import FilterState, initial, predict, update
from estimax.kalman._switching.learning import learn_transition
from estimax.kalman._tune import tune

__all__ = [
    "Component",
    "Consistency",
    "FilterState",
    "Filtered",
    "Forecast",
    "Gains",
    "Merged",
    "Simulation",
    "Smoothed",
    "TrackingBound",
    "Tuned",
    "Whiteness",
    "em",
    "filter",
    "forecast",
    "gains",
    "initial",
    "learn_noise",
    "learn_pooled",
    "learn_transition",
    "log_likelihood",
    "merge",
    "nees",
    "nis",
    "posterior_crlb",
    "predict",
    "sample_states",
    "simulate",
    "smooth",
    "steady_state",
    "tune",
    "update",
    "whiteness",
]
