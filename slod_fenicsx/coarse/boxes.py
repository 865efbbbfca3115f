"""From fine cells binned into boxes to coarse cells: split what a wall cuts, merge slivers."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from slod_fenicsx.coarse.fragments import Fragments
from slod_fenicsx.support.cells import FineGeometry

#: A part of a box with less than this share of its volume joins a neighbour. Just under 40%, so
#: that rounding does not decide for a part of exactly 40%.
SLIVER = 0.4 - 1e-9


def box_size(H: object, fine: FineGeometry) -> np.ndarray:
    """Check the user's H and return one length per axis."""
    size = np.asarray(H)
    if size.dtype.kind not in "fiu":
        raise TypeError(f"H must be a length, or one length per axis, not {H!r}.")
    if size.shape not in ((), fine.extent.shape):
        raise ValueError(f"H must be one length or {len(fine.extent)} lengths, not {H!r}.")
    if not np.all(np.isfinite(size) & (size > 0)):
        raise ValueError(f"H must be positive and finite, not {H!r}.")
    if np.any(size < fine.widest * (1 - 1e-9)):
        widths = " × ".join(f"{w:.4g}" for w in fine.widest)
        raise ValueError(
            f"H = {H} is finer than the mesh, whose cells measure up to {widths}. Choose an H of "
            "several fine cells, or refine the mesh."
        )
    return np.broadcast_to(size, fine.extent.shape).astype(float)


def box_index(points: np.ndarray, origin: np.ndarray, H: np.ndarray) -> np.ndarray:
    """Return the (n, gdim) box of each point. Rounding does not decide for one on a face."""
    return ((points - origin) / H + 1e-7).astype(np.int64)


def merge(fragments: Fragments, H: np.ndarray, volume: float) -> tuple[np.ndarray, np.ndarray]:
    """Form coarse cells from fragments labelled by box, alike on any number of ranks.

    Args:
        fragments: The fragments.
        H: The size of a box.
        volume: The volume of a full box.

    Returns:
        The coarse cell of each fragment, and the box label of each coarse cell, ascending.
    """
    touching = fragments.contacts(np.arange(len(fragments.labels))).tocoo()
    touching.data *= fragments.labels[touching.row] == fragments.labels[touching.col]
    touching.eliminate_zeros()
    num_parts, part = connected_components(touching, directed=False)

    label = np.empty(num_parts, dtype=np.int64)
    label[part] = fragments.labels
    _, volumes, centres = fragments.totals(part)
    order = np.lexsort((*np.round(centres / H + 0.123456789, 6).T, label))
    part, label, volumes = np.argsort(order)[part], label[order], volumes[order]

    kept, cell = np.unique(_hosts(fragments.contacts(part), volumes, volume), return_inverse=True)
    return cell[part], label[kept]


def _hosts(contacts: sp.csr_array, volumes: np.ndarray, full: float) -> np.ndarray:
    """Return the part that each part joins: itself, or the neighbour that it touches most."""
    contacts.sort_indices()
    largest_neighbour = np.maximum.reduceat(volumes[contacts.indices], contacts.indptr[:-1])
    # In a duct narrower than a box all parts are small, and none of them is a sliver.
    sliver = volumes < SLIVER * np.minimum(full, largest_neighbour)
    host = np.arange(len(volumes))
    for part in np.flatnonzero(sliver):
        row = slice(contacts.indptr[part], contacts.indptr[part + 1])
        shared = contacts.data[row] * ~sliver[contacts.indices[row]]
        if shared.any():
            host[part] = contacts.indices[row][shared.argmax()]
    return host
