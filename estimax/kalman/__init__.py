"""Kalman filtering, smoothing and noise learning."""

from estimax.kalman._filter import filter, forecast, gains, log_likelihood
from estimax.kalman._model import StateSpace
from estimax.kalman._results import Filtered, Forecast, Gains, Smoothed
from estimax.kalman._simulate import Simulation, simulate
from estimax.kalman._smoother import sample_states, smooth
from estimax.kalman._steady_state import steady_state
from estimax.kalman._streaming import FilterState, initial, predict, update
from estimax.kalman._learn import learn_noise
