"""The function for JAX. Importing this module needs JAX.

JAX finds reverse mode by transposing forward mode, without any conjugate. So the product with J is
a primitive whose transpose is the product with Jᵀ.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from slod_fenicsx.autodiff.simulation import Simulation

#: The bytes of a key.
_KEY = jax.ShapeDtypeStruct((32,), np.uint8)


def function_of(simulation: Simulation) -> Callable[[Any], Any]:
    """Return the function of a simulation."""

    def evaluate(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jax.ShapeDtypeStruct(simulation.shape, x.dtype)
        return _call(simulation.evaluate, (result, _KEY), x)

    @jax.custom_jvp
    def of_complex(x: jax.Array) -> jax.Array:
        return evaluate(x)[0]

    @of_complex.defjvp
    def with_change(points: tuple, changes: tuple) -> tuple[jax.Array, jax.Array]:
        result, key = evaluate(*points)
        change = _PRODUCT.bind(*points, key, *changes, simulation=simulation, transposed=False)
        return result, change

    def simulate(x: Any) -> jax.Array:
        simulation.check_shape(jnp.shape(x))
        # This cast takes the real part of the gradient for a real x.
        return of_complex(jnp.asarray(x).astype(complex))

    return simulate


def _call(function: Callable, results: Any, *arguments: jax.Array) -> Any:
    """Call a function of NumPy arrays: at once if the arguments are known, and else when they are.

    Its errors keep their types only in the first case.
    """

    def typed(*arrays: jax.Array) -> Any:
        found = function(*map(np.asarray, arrays))
        return jax.tree.map(lambda array, result: array.astype(result.dtype), found, results)

    if any(isinstance(each, jax.core.Tracer) for each in arguments):
        return jax.pure_callback(typed, results, *arguments, vmap_method="sequential")
    return jax.tree.map(jnp.asarray, typed(*arguments))


def _type_of_product(x: Any, *_: Any, simulation: Simulation, transposed: bool) -> Any:
    return jax.core.ShapedArray(simulation.shape_of_m if transposed else simulation.shape, x.dtype)


def _product(*arguments: jax.Array, simulation: Simulation, transposed: bool) -> jax.Array:
    result = _type_of_product(*arguments, simulation=simulation, transposed=transposed)
    function = partial(simulation.product, transposed=transposed)
    return _call(function, jax.ShapeDtypeStruct(result.shape, result.dtype), *arguments)


def _transpose(
    weights: Any, x: Any, key: Any, vector: Any, simulation: Simulation, transposed: bool
) -> tuple:
    weights = ad.instantiate_zeros(weights)
    product = _PRODUCT.bind(x, key, weights, simulation=simulation, transposed=not transposed)
    return None, None, product


def _in_turn(arguments: tuple, axes: tuple, **options: Any) -> tuple[jax.Array, int]:
    """Take the products of a batch one after the other."""
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    batches = [batching.bdim_at_front(*each, size) for each in zip(arguments, axes, strict=True)]
    return jax.lax.map(lambda one: _PRODUCT.bind(*one, **options), batches), 0


_PRODUCT = Primitive("slod_product")
_PRODUCT.def_impl(_product)
_PRODUCT.def_abstract_eval(_type_of_product)
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_product, multiple_results=False))
ad.primitive_transposes[_PRODUCT] = _transpose
batching.primitive_batchers[_PRODUCT] = _in_turn
