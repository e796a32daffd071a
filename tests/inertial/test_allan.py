import jax
import numpy as np
import pytest

import estimax as ex
from tests.helpers import close, fails, slow

allan = ex.inertial.allan_deviation


def test_nist_values():
    numbers = [1234567890]
    for _ in range(999):
        numbers.append(16807 * numbers[-1] % 2147483647)
    x, given = np.array(numbers) / 2147483647, {"dt": 1, "tau": [1, 10, 100]}
    close(allan(x, **given).deviation, [0.2922319, 0.09159953, 0.03241343], 2e-7)
    close(allan(x, **given, overlapping=False).deviation, [0.2922319, 0.09965736, 0.03897804], 2e-7)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_densities_through_gaps_and_an_offset(float32, unit):
    rng, dt = np.random.default_rng(0), 0.01
    white, steps = rng.normal(size=(2, 200_000, 2))
    x = 9.8 + 2e-3 * white / dt**0.5 + [0, 1e-3] * np.cumsum(steps, 0) * dt**0.5
    x[5000:9000] = np.nan
    found = allan(unit * x, dt=dt)
    assert found.ok and found.random_walk[0] == 0 and found.instability[0] == 0
    close(found.white / unit, [2e-3, 2e-3], 0.01)
    close(found.random_walk[1] / unit, 1e-3, 0.15)
    assert np.mean(np.abs(found.deviation - found.fitted) < 2 * found.std) > 0.9


@slow
def test_flicker_noise_gives_its_instability_under_jit_too():
    rng, rows = np.random.default_rng(1), 2**16
    # A two-sided density of B² / (2π f).
    shape = np.r_[0, (2 * np.pi * np.fft.rfftfreq(rows)[1:]) ** -0.5]
    x = 0.3 * np.fft.irfft(np.fft.rfft(rng.normal(size=rows)) * shape) + rng.normal(size=rows)
    found = jax.jit(lambda x, dt: allan(x, dt=dt))(x, 0.1)
    close(found.instability, 0.3, 0.1)
    assert len(ex.plot.allan(found).lines) == 2 and "instability" in repr(found)


def test_mistakes_are_named():
    for options, message in [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": np.ones(10)}, "evenly spaced"),
        ({"dt": 1, "tau": 6}, "half the record"),
    ]:
        with pytest.raises(ValueError, match=message):
            allan(np.arange(10), **options)
    fails("NO_DATA", allan, [1, np.nan, 2], dt=1)
    assert allan(np.ones(50), dt=1).white == 0
