"""A `Sweep` or a `Network` as a function that JAX or PyTorch can differentiate.

Each library is imported only by the function that needs it.
"""

from collections.abc import Callable
from typing import Any

import numpy.typing as npt
from dolfinx import fem

from slod_fenicsx.autodiff.simulation import Simulation
from slod_fenicsx.network import Network
from slod_fenicsx.physics.pixel_grid import PixelGrid
from slod_fenicsx.support.errors import require
from slod_fenicsx.sweep import Sweep

__all__ = ["jax_function", "torch_function"]


def jax_function(
    model: Sweep | Network,
    m: fem.Function | fem.Constant | PixelGrid,
    values: npt.ArrayLike | None = None,
) -> Callable[[Any], Any]:
    """Return the map from the entries of m to `model(values)`, as a function for JAX. Collective.

    It has first derivatives in reverse and in forward mode, and works under `jit` and `vmap`. Its
    argument is real or complex, in the shape of the grid's image, of the Constant, or of the owned
    entries of the Function. m itself keeps its values. The result has double precision only if
    `jax_enable_x64` is set.

    Args:
        model: The sweep or the network.
        m: As for its `jacobian`.
        values: Those of omega; none for a network without one.

    Raises:
        ImportError: If JAX is missing.
        ValueError: As `jacobian` does. The function raises it for an argument of a wrong shape.
    """
    require("jax", "jax")
    from slod_fenicsx.autodiff.for_jax import function_of

    return function_of(Simulation(model, m, values))


def torch_function(
    model: Sweep | Network,
    m: fem.Function | fem.Constant | PixelGrid,
    values: npt.ArrayLike | None = None,
) -> Callable[[Any], Any]:
    """Return the same map as `jax_function`, as a function of a PyTorch tensor. Collective.

    It has first derivatives in reverse and in forward mode. The result lies on the device of the
    argument, and has its precision.

    Raises:
        ImportError: If PyTorch is missing.
        ValueError: As for `jax_function`.
    """
    require("torch", "torch")
    from slod_fenicsx.autodiff.for_torch import function_of

    return function_of(Simulation(model, m, values))
