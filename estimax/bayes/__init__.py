"""Bayesian estimators."""

from estimax.bayes._decision import Decision, Risk, risk
from estimax.bayes._gaussian import GaussianPosterior, condition, linear, sequential
from estimax.bayes._lmmse import AffineEstimator, lmmse, lmmse_from_samples
from estimax.bayes._posterior import posterior
from estimax.bayes._result import Posterior

__all__ = [
    "AffineEstimator",
    "Decision",
    "GaussianPosterior",
    "Posterior",
    "Risk",
    "condition",
    "linear",
    "lmmse",
    "lmmse_from_samples",
    "posterior",
    "risk",
    "sequential",
]
