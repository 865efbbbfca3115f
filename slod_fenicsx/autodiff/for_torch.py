"""The function for PyTorch. Importing this module needs PyTorch.

Its reverse mode carries the conjugates of JAX's numbers, and so multiplies by the adjoint Jᴴ.
"""

from collections.abc import Callable
from typing import Any

import torch

from slod_fenicsx.autodiff.simulation import Simulation


def function_of(simulation: Simulation) -> Callable[[Any], Any]:
    """Return the function of a simulation."""

    def simulate(x: Any) -> torch.Tensor:
        x = torch.as_tensor(x)
        simulation.check_shape(x.shape)
        # This cast takes the real part of the gradient for a real x.
        return _Simulate.apply(x.to(torch.promote_types(x.dtype, torch.complex64)), simulation)[0]

    return simulate


class _Simulate(torch.autograd.Function):
    """Gives the result and the key."""

    @staticmethod
    def forward(x: torch.Tensor, simulation: Simulation) -> tuple[torch.Tensor, torch.Tensor]:
        result, key = simulation.evaluate(x.numpy(force=True))
        return x.new_tensor(result), torch.from_numpy(key)

    @staticmethod
    def setup_context(context: Any, arguments: tuple, results: tuple) -> None:
        x, context.simulation = arguments
        point = x, results[1]
        context.mark_non_differentiable(results[1])
        context.save_for_backward(*point)
        context.save_for_forward(*point)

    @staticmethod
    def backward(context: Any, weights: torch.Tensor, _: Any) -> tuple[torch.Tensor, None]:
        product = _Product.apply(*context.saved_tensors, weights.conj(), context.simulation, True)
        return product.conj(), None

    @staticmethod
    def jvp(context: Any, change: torch.Tensor, _: None) -> tuple[torch.Tensor, None]:
        return _Product.apply(*context.saved_tensors, change, context.simulation, False), None


class _Product(torch.autograd.Function):
    """Gives `Simulation.product`. Under `torch.func`, only a `forward` sees the numbers."""

    @staticmethod
    def forward(
        x: torch.Tensor,
        key: torch.Tensor,
        vector: torch.Tensor,
        simulation: Simulation,
        transposed: bool,
    ) -> torch.Tensor:
        arrays = [each.numpy(force=True) for each in (x, key, vector)]
        return x.new_tensor(simulation.product(arrays[0], arrays[1], arrays[2], transposed))

    @staticmethod
    def setup_context(context: Any, arguments: tuple, result: torch.Tensor) -> None:
        """Keep nothing, since there are no second derivatives."""
