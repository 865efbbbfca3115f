"""Calls the element kernels that FFCx compiled."""

import cython
import numpy as np
from cython import address, double, doublecomplex, p_void

# Cython defines its complex type only in a module that has a variable of it.
_UNUSED = cython.declare(doublecomplex, 0)


def run_kernel(
    kernel: cython.size_t,
    first: cython.const[cython.int][::1],
    last: cython.const[cython.int][::1],
    entities: cython.const[cython.int][::1],
    coordinates: cython.const[double][:, ::1],
    facets: cython.const[cython.int][:, ::1],
    permutations: cython.const[cython.uchar][:, ::1],
    coefficients: cython.const[doublecomplex][:, ::1],
    constants: cython.const[doublecomplex][::1],
    out: doublecomplex[:, ::1],
) -> None:
    """Add to `out[i]` the kernel's tensor for each of `entities[first[i]:last[i]]`.

    `coordinates` and `out` have one row per i. `facets`, `permutations` and `coefficients` have
    one per entity.
    """
    call = cython.cast(ufcx_kernel, kernel)  # noqa: F821  The .pxd declares it.
    for i in range(len(first)):
        for k in range(first[i], last[i]):
            e = entities[k]
            call(
                address(out[i, 0]),
                address(coefficients[e, 0]),
                address(constants[0]),
                address(coordinates[i, 0]),
                address(facets[e, 0]),
                address(permutations[e, 0]),
                cython.cast(p_void, 0),
            )


def quadratic_forms(
    matrices: cython.const[doublecomplex][:, :, ::1], vectors: cython.const[double][:, :, ::1]
) -> np.ndarray:
    """Return the (m, r) values vᵀ A v of (m, p, p) matrices for their (m, r, p) vectors."""
    p = matrices.shape[1]
    values: double[:, :, ::1] = np.empty((vectors.shape[0], vectors.shape[1], 2))
    for e in range(vectors.shape[0]):
        A = cython.cast(cython.p_double, address(matrices[e, 0, 0]))
        for r in range(vectors.shape[1]):
            v: cython.p_const_double = address(vectors[e, r, 0])
            real: double = 0
            imaginary: double = 0
            for i in range(p):
                row_real: double = 0
                row_imaginary: double = 0
                if v[i] != 0:
                    for j in range(p):
                        row_real += A[2 * (i * p + j)] * v[j]
                        row_imaginary += A[2 * (i * p + j) + 1] * v[j]
                real += v[i] * row_real
                imaginary += v[i] * row_imaginary
            values[e, r, 0] = real
            values[e, r, 1] = imaginary
    return np.asarray(values).view(complex)[:, :, 0]
