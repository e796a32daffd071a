"""Superimposed tones, separated by EM (Feder and Weinstein)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from estimax._checks.arrays import as_array, as_count, as_data, expect_shape
from estimax._checks.covariance import as_covariance
from estimax._jax.lanes import SEARCHING, divisible
from estimax._jax.namespace import xp
from estimax._jax.programs import compiled_on_host, settled, staged
from estimax._jax.trees import Internal, common_dtype
from estimax._linalg.small import or_one
from estimax._types import Data, Params, Scalar, Vector
from estimax.bounds._problem import Problem
from estimax.distributions._gaussian import Gaussian
from estimax.fit._likelihood import Likelihood, Options, maximise
from estimax.params._layout import Layout
from estimax.params._wrappers import Bounded, Fixed, Positive
from estimax.results._estimate import Estimate
from estimax.results._precision import precisely


@precisely
def fit_tones(
    y: Data, count: int, *, frequencies: Data = None, noise: Data = None, max_steps: int = 1000
) -> Estimate:
    """Fit y[n] = Σ A[k] cos(2π f[k] n + φ[k]) + white noise by maximum likelihood.

    Each EM step shares the residual among the tones, which splits the search over all the
    frequencies into a one-dimensional search for each.

    Args:
        y: (N,) real, evenly spaced samples with no offset. NaN marks a missing one.
        count: The number of tones.
        frequencies: Starts, in cycles per sample. By default, the strongest peaks in turn.
        noise: The known noise variance. Without it, the variance is estimated.
        max_steps: The limit on iterations.

    Returns:
        An `Estimate` of "frequency", "amplitude" and "phase", each (count,), and "noise".

    >>> n = np.arange(64)
    >>> fit = ex.fit_tones(np.cos(2 * np.pi * 0.2 * n + 1), 1, noise=0.01)
    >>> print(fit.value["frequency"].round(4))
    [0.2]
    """
    y, count = as_data("y", y), as_count("count", count)
    if y.ndim != 1 or len(y) <= 3 * count:
        raise ValueError(f"y has shape {y.shape}; expected (N,) with N above {3 * count}.")
    if frequencies is not None:
        frequencies = Bounded(as_array("frequencies", frequencies), 0, 0.5).value
        expect_shape("frequencies", frequencies, (count,))
    if noise is not None:
        noise = as_covariance("noise", noise, definite=True)
        expect_shape("noise", noise, ())
    y, frequencies, noise = settled((y, frequencies, noise), common_dtype(y, frequencies, noise))
    return _fit_tones(y, frequencies, noise, count, as_count("max_steps", max_steps))


def _angle(frequency: Scalar, size: int) -> Vector:
    return 2 * jnp.pi * frequency * jnp.arange(size, dtype=frequency.dtype)


def _waves(tones: Params, size: int) -> Array:
    wave = lambda f, amplitude, phase: amplitude * jnp.cos(_angle(f, size) + phase)
    return jax.vmap(wave)(tones["frequency"], tones["amplitude"], tones["phase"])


def _best_tone(x: Vector, near: Scalar | None, length: Scalar) -> Params:
    """The least-squares tone: around `near`, or else around the periodogram's peak.

    x may be padded with gaps past `length`.
    """
    seen, x, size = ~jnp.isnan(x), jnp.nan_to_num(x), len(x)
    if near is None:
        spectrum = jnp.abs(jnp.fft.rfft(x, 8 * size))[1:-1]
        near = (jnp.argmax(spectrum) + 1).astype(x.dtype) / (8 * size)

    def project(frequency: Scalar) -> tuple[Scalar, ...]:
        c, s = (jnp.where(seen, wave(_angle(frequency, size)), 0) for wave in (jnp.cos, jnp.sin))
        overlap = (c * s).sum() / or_one((c * c).sum())
        s = s - overlap * c
        a, b = ((x * column).sum() / or_one((column * column).sum()) for column in (c, s))
        return a * (x * c).sum() + b * (x * s).sum(), a - overlap * b, b

    def narrow(level: Array, centre: Scalar) -> Scalar:
        # The centre is always among the trials, so the fit cannot get worse.
        trials = centre + jnp.linspace(-0.5, 0.5, 9, dtype=x.dtype) / length / 4 ** level.astype(
            x.dtype
        )
        fits = jnp.where((trials > 0) & (trials < 0.5), jax.vmap(project)(trials)[0], -1)
        return jnp.where(fits.max() > fits[4], trials[jnp.argmax(fits)], centre)

    frequency = lax.fori_loop(jnp.int32(0), jnp.int32(10), narrow, near)
    _, a, b = project(frequency)
    return {"frequency": frequency, "amplitude": jnp.hypot(a, b), "phase": jnp.arctan2(-b, a)}


@compiled_on_host
def _em_step(objective: Likelihood, params: Params) -> Params:
    y, length = objective.problem.data, objective.problem.size
    waves = _waves(params, len(y))
    shares = waves + ((y - waves.sum(0)) / len(waves))[None]
    tones = jax.vmap(_best_tone, (0, 0, None))(
        shares, params["frequency"], jnp.asarray(length, y.dtype)
    )
    return tones | {"noise": jnp.nanmean((y - _waves(tones, len(y)).sum(0)) ** 2)}


@compiled_on_host
def _peeled(
    y: Vector, frequencies: Vector | None, length: Scalar, count: int
) -> tuple[Params, Scalar]:
    """The strongest tones in turn, or those near the frequencies, and the power that they leave."""

    def peel(rest: Vector, near: Scalar | None) -> tuple[Vector, Params]:
        tone = _best_tone(rest, near, length)
        return rest - _waves(jax.tree.map(lambda x: x[None], tone), len(y))[0], tone

    rest, tones = lax.scan(peel, *lax.stop_gradient((y, frequencies)), length=count)
    return tones, jnp.nanmean(rest**2)


class _Model(Internal):
    size: int = eqx.field(static=True)

    @compiled_on_host
    def __call__(self, params: Params) -> Gaussian:
        return Gaussian(_waves(params, self.size).sum(0), params["noise"])


@staged
@divisible(SEARCHING)
def _fit_tones(
    y: Vector, frequencies: Vector | None, noise: Scalar | None, count: int, max_steps: int
) -> Estimate:
    problem = Problem(None, None, y).padded()  # type: ignore[arg-type]
    tones, left = _peeled(problem.data, frequencies, xp.asarray(len(y), y.dtype), count)
    left = xp.where(xp.isfinite(left), left, 1)  # a record with no data is for the status to report
    layout = Layout.of(tones | {"noise": Positive(left) if noise is None else Fixed(noise)}, "y")
    problem = problem._with(model=_Model(len(problem.data)), layout=layout)
    return maximise(problem, Options.for_em(Partial(_em_step), max_steps))
