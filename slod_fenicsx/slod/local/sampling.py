"""The paper's own criterion: sources orthogonal to sampled Helmholtz-harmonic functions.

By its equation (4.4), a source has a small flux if it is nearly orthogonal to the space Y of (4.5).
Section 6 samples Y with random values on Γ, and takes the SVD of the projection Π_H on the sample.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

#: The paper draws five samples per coarse cell of the patch.
SAMPLES_PER_CELL = 5
#: Eigenvalues of a Gram matrix below this share of the largest are rounding error.
_ROUNDING = 1e-15


def project_harmonic_samples(
    extend: Callable[[np.ndarray], np.ndarray],
    num_boundary: int,
    gram: sp.csr_array,
    B: sp.csr_array,
    seed: int,
) -> np.ndarray:
    """Return the adjoint of the projection Π_H restricted to a sample of the space Y.

    Args:
        extend: Maps real (nΓ, s) boundary data to their (n, s) Helmholtz-harmonic extensions.
        num_boundary: nΓ.
        gram: (n, n) matrix of the energy norm on the patch.
        B: (n, nc) loads of the scaled indicator functions.
        seed: Seed of the uniformly distributed boundary data.

    Returns:
        The (s, nc) products of an orthonormal basis of the sample with the indicator functions.
    """
    count = min(SAMPLES_PER_CELL * B.shape[1], num_boundary)
    if count == 0:
        return np.zeros((0, B.shape[1]))
    data = np.random.default_rng(seed).uniform(-1, 1, (num_boundary, count))
    # Q has the same span, and is well conditioned even with as many samples as boundary nodes.
    Y = extend(np.linalg.qr(data).Q)
    products = (B.T @ Y).conj().T
    # The samples are orthonormalised twice. Near a resonance of the patch, once is not enough.
    for _ in range(2):
        squares, vectors = scipy.linalg.eigh(Y.conj().T @ (gram @ Y))
        change = vectors / np.sqrt(np.maximum(squares, _ROUNDING * squares[-1]))
        Y = Y @ change
        products = change.conj().T @ products
    return products
