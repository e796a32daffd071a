"""The accelerators' path: the shape of what is exported for CUDA, and its answers on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from estimax._jax.platforms import accelerated
from tests.helpers import KEY, close, slow

LANES, STEPS = 100_000, 53
F = np.array([[1.0, 0.5], [0.0, 0.9]])


def linear(q, **options):
    return ex.StateSpace(F, [1.0, 0.0], q, 1.0, **options)


def nonlinear(q, **options):
    f, h = lambda x: F @ jnp.sin(x), lambda x: x[0] + 0.1 * x[1] ** 2
    return ex.NonlinearStateSpace(f, h, q, 1.0, np.zeros(2), 1.0, **options)


def switching(q):
    return ex.Switching([linear(q, P0=1.0), linear(9 * q, P0=1.0)], [[0.9, 0.1], [0.2, 0.8]])


FILTERS = {
    "likelihood": lambda q, y: ex.kalman.log_likelihood(linear(q, P0=1.0), y),
    "diffuse likelihood": lambda q, y: ex.kalman.log_likelihood(linear(q), y),
    "linear": lambda q, y: ex.kalman.filter(linear(q), y).mean.sum(),
    "smoother": lambda q, y: ex.kalman.smooth(linear(q), y).mean.sum(),
    "extended": lambda q, y: ex.kalman.filter(nonlinear(q), y).log_likelihood,
    "unscented": lambda q, y: ex.kalman.log_likelihood(nonlinear(q, approximation="unscented"), y),
    "switching": lambda q, y: ex.kalman.log_likelihood(switching(q), y),
    "particle": lambda q, y: (
        ex.particle.filter(linear(q, P0=1.0), y, key=KEY, particles=16).log_likelihood
    ),
}
NAMES = [x if x == "likelihood" else pytest.param(x, marks=slow) for x in FILTERS]


def exported(function, *shapes, platform="cuda"):
    arguments = [jax.ShapeDtypeStruct(shape, jnp.zeros(()).dtype) for shape in shapes]
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def loop_lengths(module):
    """For each loop, the constant to which it counts, or None if it does anything else."""
    lengths = []
    for loop in re.finditer(r"stablehlo.while\(.*\n\s*cond \{\n((?:.*\n)*?)\s*\} do \{", module):
        counts = re.search(
            r"(%\w+) = \S+compare +LT, %iterArg\w*, (%\w+)\b.*\n.*return \1 ", loop[1]
        )
        function = module[module.rindex("func.func", 0, loop.start()) : loop.end()]
        limits = counts and re.findall(rf"{counts[2]} = stablehlo.constant dense<(\d+)>", function)
        if counts and not limits:  # JAX's own cumulative sum counts to the size of an axis
            size = rf"get_dimension_size \S+, dim = (\d) : \(tensor<([\dx]+)x.*\n *{counts[2]} = "
            axes = re.findall(size + r"stablehlo.convert", function)
            limits = [shape.split("x")[int(axis)] for axis, shape in axes]
        lengths.append(int(limits[-1]) if limits else None)
    assert len(lengths) == module.count("stablehlo.while")
    return lengths


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("name", NAMES)
def test_a_batch_for_cuda_runs_whole_through_loops_of_known_length(name, x64):
    both = lambda *x: (FILTERS[name](*x), jax.grad(FILTERS[name])(*x))
    with jax.enable_x64(x64):
        module = exported(jax.vmap(both), (LANES,), (LANES, STEPS))
    lengths = loop_lengths(module)
    # A loop over groups would be far longer than the record, and a step has only short ones.
    assert None not in lengths and max(lengths) == STEPS
    assert "callback" not in module


def test_the_same_for_a_cpu_has_groups_and_lets_the_data_end_loops():
    batch = jax.vmap(FILTERS["likelihood"])
    module = exported(batch, (LANES,), (LANES, 130), platform="cpu")
    lengths = loop_lengths(module)
    assert None in lengths and max(filter(None, lengths)) > 130 and "callback" not in module


@slow
def test_a_search_for_cuda_loops_over_its_iterations_alone():
    fit = lambda y: ex.kalman.learn_noise(linear(1.0), y).value
    lengths = loop_lengths(exported(jax.vmap(fit), (LANES, STEPS)))
    assert lengths.count(None) == 2  # Newton's steps, and the trials of each
    assert max(filter(None, lengths)) == STEPS


@slow
def test_one_export_serves_both_platforms():
    q, y = np.array([0.5, 2.0]), np.random.default_rng(0).normal(size=(2, STEPS))
    batch = jax.jit(jax.vmap(FILTERS["likelihood"]))
    close(jax.export.export(batch, platforms=["cuda", "cpu"])(q, y).call(q, y), batch(q, y))


@pytest.mark.parametrize("name", NAMES)
def test_both_paths_give_one_answer(name):
    rng = np.random.default_rng(0)
    q, y = np.array([1e-3, 0.5, 1e7]), rng.normal(size=(3, STEPS)).cumsum(1)
    y[1, 5:9] = np.nan
    batch = jax.jit(jax.vmap(FILTERS[name]))
    with accelerated():
        found, lengths = batch(q, y), loop_lengths(batch.lower(q, y).as_text())
    assert None not in lengths or name == "particle"  # a CPU hashes its keys in a loop
    # Particles are drawn in float32, whose rounding depends on what the compiler fuses.
    np.testing.assert_allclose(found, batch(q, y), rtol=1e-5 if name == "particle" else 1e-8)


def test_bad_values_in_a_record_that_stays_on_its_device_are_named():
    y = jnp.zeros(2000)
    with accelerated():
        with pytest.raises(ValueError, match="y is infinite at index 1500"):
            ex.kalman.filter(linear(1.0), y.at[1500].set(np.inf))
        with pytest.raises(ValueError, match="y is all missing"):
            ex.kalman.log_likelihood(linear(1.0), y * np.nan)
        with pytest.raises(ValueError, match=r"negative variance \(-1\) at index 1999"):
            ex.least_squares(y + 1, y, noise=(y + 1).at[-1].set(-1))
        with pytest.raises(ValueError, match="t decreases at index 1200"):
            ex.models.constant_velocity(jnp.arange(2000.0).at[1200].set(0))
