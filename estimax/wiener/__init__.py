"""Wiener filtering and linear prediction of stationary signals, real or complex."""

from estimax.wiener._correlation import autocorrelation, cross_correlation
from estimax.wiener._estimation import (
    SignalEstimate,
    SmoothingMatrix,
    filter,
    predict,
    smooth,
    smoothing_matrix,
)
from estimax.wiener._hopf import FIRFilter, Solution, fir, fir_from_data, solve_toeplitz
from estimax.wiener._prediction import (
    LinearPredictor,
    burg,
    covariance_method,
    levinson,
    yule_walker,
)
from estimax.wiener._spectral import deconvolve, smooth_spectral

__all__ = [
    "FIRFilter",
    "LinearPredictor",
    "SignalEstimate",
    "SmoothingMatrix",
    "Solution",
    "autocorrelation",
    "burg",
    "covariance_method",
    "cross_correlation",
    "deconvolve",
    "filter",
    "fir",
    "fir_from_data",
    "levinson",
    "predict",
    "smooth",
    "smooth_spectral",
    "smoothing_matrix",
    "solve_toeplitz",
    "yule_walker",
]
