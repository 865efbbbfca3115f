"""The function for PyTorch, against differences. `make test-torch` installs it, and runs this."""

import numpy as np
import pytest

from slod_fenicsx.autodiff import torch_function
from tests.autodiff.models import MODELS, by_image, central_difference, direction_for, loss

torch = pytest.importorskip("torch")


@pytest.mark.parametrize("imaginary", [0, 0.05j])
@pytest.mark.parametrize("make", MODELS)
def test_both_modes(make, imaginary):
    model, m, values, x = make()
    x = torch.tensor(np.asarray(x + imaginary), requires_grad=True)
    simulate = torch_function(model, m, values)
    torch.manual_seed(0)
    options = {"eps": 1e-5, "atol": 1e-7, "rtol": 1e-4, "nondet_tol": 1e-9, "fast_mode": True}
    assert torch.autograd.gradcheck(simulate, x, check_forward_ad=True, **options)


@pytest.mark.parametrize("patches", ["tiles", "whole"])
def test_two_evaluations_before_one_backward_pass(patches):
    sweep, grid, values, x = by_image(patches)
    simulate = torch_function(sweep, grid, values)

    def objective(x):
        return loss(simulate(x) - 0.5 * simulate(x**2))

    direction = direction_for(x)
    slope = central_difference(objective, x, direction, 1e-3)
    tensor = torch.tensor(x, requires_grad=True)
    objective(tensor).backward()
    assert np.sum(tensor.grad.numpy() * direction) == pytest.approx(slope, rel=3e-3)
    assert (sweep.report.direct_solves == 0) == (patches == "tiles")


def test_the_transforms_of_torch_func_and_single_precision():
    sweep, grid, values, x = by_image()
    simulate = torch_function(sweep, grid, values)
    direction = direction_for(x)
    slope = central_difference(lambda x: loss(simulate(x)), x, direction)
    x, direction = (torch.tensor(each, dtype=torch.float32) for each in (x, direction))
    gradient = torch.func.grad(lambda x: loss(simulate(x)))(x)
    _, change = torch.func.jvp(lambda x: loss(simulate(x)), (x,), (direction,))
    assert gradient.dtype == torch.float32
    assert [float((gradient * direction).sum()), float(change)] == pytest.approx(
        [slope] * 2, rel=1e-4
    )
