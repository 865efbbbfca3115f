"""The paper's own criterion: sources orthogonal to sampled Helmholtz-harmonic functions."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

#: The paper draws five samples per coarse cell of the patch.
SAMPLES_PER_CELL = 5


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
        gram: (n, n) matrix of the V-norm on the patch.
        B: (n, nc) loads of the scaled indicator functions.
        seed: Seed of the uniformly distributed boundary data.

    Returns:
        The (s, nc) products of a V-orthonormal basis of the sample with the indicator functions.
    """
    count = min(SAMPLES_PER_CELL * B.shape[1], num_boundary)
    if count == 0:
        return np.zeros((0, B.shape[1]))
    data = np.random.default_rng(seed).uniform(-1, 1, (num_boundary, count))
    # The same span, well conditioned even when there are as many samples as boundary nodes.
    Y = extend(np.linalg.qr(data).Q)
    products = (B.T @ Y).conj().T
    # Twice, because near a resonance of the patch one pass leaves the basis far from orthonormal.
    for _ in range(2):
        squares, vectors = scipy.linalg.eigh(Y.conj().T @ (gram @ Y))
        change = vectors / np.sqrt(np.maximum(squares, 1e-15 * squares[-1]))
        Y, products = Y @ change, change.conj().T @ products
    return products
