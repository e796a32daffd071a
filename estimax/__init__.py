from estimax import kalman
from estimax.distributions import Exponential, Gaussian, Poisson
from estimax.kalman import StateSpace
from estimax.params import Bounded, Covariance, Fixed, Positive
from estimax.results import Bound, Estimate, EstimationError, EstimationWarning, Status
from estimax.fit._mle import mle
from estimax.bounds._crlb import crlb, fisher
from estimax import linear
from estimax.linear._least_squares import least_squares
from estimax.linear._rls import rls
from estimax.fit._curves import nonlinear_least_squares
