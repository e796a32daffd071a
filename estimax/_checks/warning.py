"""The package's one warning."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

ROUNDED_ON_LOADING = (
    "This was saved in float64, and has been rounded to float32. To keep its digits, call "
    'jax.config.update("jax_enable_x64", True) first.'
)


class EstimationWarning(RuntimeWarning):
    """A result is not `ok`, or data lost precision on the way in."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)
