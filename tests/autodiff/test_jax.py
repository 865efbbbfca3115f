"""The function for JAX, against differences."""

import subprocess
import sys

import numpy as np
import pytest
from checks import misfit

from slod_fenicsx.autodiff import jax_function
from tests.autodiff.models import MODELS, by_image, central_difference, direction_for, loss

jax = pytest.importorskip("jax")
jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("imaginary", [0, 0.05j])
@pytest.mark.parametrize("make", MODELS)
def test_both_modes(make, imaginary, compiled):
    model, m, values, x = make()
    x = np.asarray(x + imaginary)
    simulate = jax_function(model, m, values)
    wrap = jax.jit if compiled else lambda function: function
    direction = np.asarray(direction_for(x))
    _, change = wrap(lambda x, v: jax.jvp(simulate, (x,), (v,)))(x, direction)
    assert misfit(np.asarray(change), central_difference(simulate, x, direction)) < 1e-5
    gradient = wrap(jax.grad(lambda x: loss(simulate(x))))(x)
    assert gradient.dtype == x.dtype
    slope = central_difference(lambda x: loss(simulate(x)), x, direction)
    # JAX's gradient is the conjugate of the direction of steepest ascent.
    assert np.sum(gradient * direction).real == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("patches", ["tiles", "whole"])
def test_two_evaluations_before_one_backward_pass(patches):
    sweep, grid, values, x = by_image(patches)
    before = grid.function.x.array.copy()
    simulate = jax_function(sweep, grid, values)

    def objective(x):
        return loss(simulate(x) - 0.5 * simulate(x**2))

    direction = direction_for(x)
    slope = central_difference(objective, x, direction, 1e-3)
    for gradient in jax.grad(objective)(x), jax.jit(jax.grad(objective))(x):
        assert np.sum(gradient * direction) == pytest.approx(slope, rel=3e-3)
    assert (sweep.report.direct_solves == 0) == (patches == "tiles")
    assert (grid.function.x.array == before).all()


def test_batches_and_whole_jacobians():
    sweep, grid, values, x = by_image()
    simulate = jax_function(sweep, grid, values)
    batch = jax.vmap(simulate)(np.stack([x, 2 * x]))
    grid.set(2 * x)
    assert misfit(np.asarray(batch[1]), sweep(values)) < 1e-12

    def few(x):
        return simulate(x)[0, 0].real

    assert misfit(np.asarray(jax.jacfwd(few)(x)), np.asarray(jax.jacrev(few)(x))) < 1e-10


def test_single_precision():
    sweep, grid, values, x = by_image()
    simulate = jax_function(sweep, grid, values)
    objective = jax.grad(lambda x: loss(simulate(x)))
    expected = np.asarray(objective(x))
    with jax.enable_x64(False):
        gradient = jax.jit(objective)(x.astype(np.float32))
    assert gradient.dtype == np.float32
    assert misfit(np.asarray(gradient), expected) < 1e-5


def test_bad_input():
    sweep, grid, values, x = by_image()
    with pytest.raises(TypeError, match="model must be a Sweep or a Network"):
        jax_function(grid, sweep, values)
    simulate = jax_function(sweep, grid, values)
    with pytest.raises(ValueError, match=r"shape \(4, 3\), but m has \(3, 4\)"):
        jax.jit(simulate)(x.T)
    with pytest.raises(ValueError, match="finite"):
        simulate(np.nan * x)
    data, backward = jax.vjp(simulate, x)
    grid.function.x.array[:] *= 2
    with pytest.raises(ValueError, match="other than m has changed"):
        backward(data)


def test_the_core_imports_neither_library():
    code = "import sys, slod_fenicsx.autodiff; sys.exit(bool({'jax', 'torch'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
