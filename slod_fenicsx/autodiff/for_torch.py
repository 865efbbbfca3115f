"""The function for PyTorch. Importing this module needs PyTorch.

Its reverse mode carries the conjugates of JAX's numbers, and so multiplies by the adjoint Jᴴ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.autograd.function import once_differentiable

from slod_fenicsx.autodiff.simulation import Simulation


def function_of(simulation: Simulation) -> Callable[[Any], Any]:
    """Return the function of a simulation."""

    def simulate(x: Any) -> torch.Tensor:
        x = torch.as_tensor(x)
        simulation.check_shape(x.shape)
        # This cast takes the real part of the gradient for a real x.
        return _Simulate.apply(x.to(torch.promote_types(x.dtype, torch.complex64)), simulation)

    return simulate


class _Simulate(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: torch.Tensor, simulation: Simulation) -> torch.Tensor:
        context.simulation = simulation
        context.x = _as_array(x).copy()
        result, context.key = simulation.evaluate(context.x)
        return x.new_tensor(result)

    @staticmethod
    @once_differentiable
    def backward(context: Any, weights: torch.Tensor) -> tuple[torch.Tensor, None]:
        product = context.simulation.product(
            context.x, context.key, _as_array(weights).conj(), True
        )
        return weights.new_tensor(product.conj()), None

    @staticmethod
    def jvp(context: Any, change: torch.Tensor, _: None) -> torch.Tensor:
        product = context.simulation.product(context.x, context.key, _as_array(change), False)
        return change.new_tensor(product)


def _as_array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.numpy(force=True)
