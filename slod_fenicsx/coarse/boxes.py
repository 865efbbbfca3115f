"""From fine cells binned into boxes to coarse cells: split what a wall cuts, merge slivers."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from slod_fenicsx.coarse.fragments import Fragments
from slod_fenicsx.support.cells import FineGeometry
from slod_fenicsx.support.errors import check_unmasked

#: A part of a box with less than this share of its volume joins a neighbour. Just under 40%, so
#: that rounding does not decide for a part of exactly 40%.
SLIVER = 0.4 - 1e-9
#: H may fall short of the width of a fine cell by this share, which is rounding error.
_WIDTH_ROUNDING = 1e-9
#: A point this close below a face, in box widths, counts as above it, whatever the rounding.
_ON_FACE = 1e-7
#: Centres are compared to so many decimals of H, so that rounding does not decide their order.
_DECIMALS = 6
#: An arbitrary shift, which keeps the centres of regular meshes away from the ties of that.
_SHIFT = 0.123456789


def box_size(H: object, fine: FineGeometry) -> np.ndarray:
    """Check the user's H and return one length per axis."""
    check_unmasked(H, "H")
    size = np.asarray(H)
    if size.dtype.kind not in "fiu":
        raise TypeError(f"H must be a length, or one length per axis, not {H!r}.")
    if size.shape not in ((), fine.extent.shape):
        raise ValueError(f"H must be one length or {len(fine.extent)} lengths, not {H!r}.")
    if not np.all(np.isfinite(size) & (size > 0)):
        raise ValueError(f"H must be positive and finite, not {H!r}.")
    if np.any(size < fine.widest * (1 - _WIDTH_ROUNDING)):
        widths = " × ".join(f"{w:.4g}" for w in fine.widest)
        raise ValueError(
            f"H = {H} is finer than the mesh, whose cells measure up to {widths}. Choose an H of "
            "several fine cells, or refine the mesh."
        )
    return np.broadcast_to(size, fine.extent.shape).astype(float)


def box_index(points: np.ndarray, origin: np.ndarray, H: np.ndarray) -> np.ndarray:
    """Return the (n, gdim) box of each point. Rounding does not decide for one on a face."""
    return ((points - origin) / H + _ON_FACE).astype(np.int64)


def merge(fragments: Fragments, H: np.ndarray, volume: float) -> tuple[np.ndarray, np.ndarray]:
    """Form coarse cells from fragments labelled by box, alike on any number of ranks.

    Args:
        fragments: The fragments.
        H: The size of a box.
        volume: The volume of a full box.

    Returns:
        The coarse cell of each fragment, and the box label of each coarse cell, ascending.
    """
    part_of = _connected_parts(fragments)
    box_of_part = np.empty(part_of.max() + 1, dtype=np.int64)
    box_of_part[part_of] = fragments.labels
    _, volumes, centres = fragments.totals(part_of)

    # The parts are numbered by box and then by centre, which does not depend on the ranks.
    rounded_centres = np.round(centres / H + _SHIFT, _DECIMALS)
    order = np.lexsort((*rounded_centres.T, box_of_part))
    new_number = np.argsort(order)
    part_of = new_number[part_of]
    box_of_part = box_of_part[order]
    volumes = volumes[order]

    host_of_part = _hosts(fragments.contacts(part_of), volumes, volume)
    hosts, cell_of_part = np.unique(host_of_part, return_inverse=True)
    return cell_of_part[part_of], box_of_part[hosts]


def _connected_parts(fragments: Fragments) -> np.ndarray:
    """Return the connected part of its box that each fragment lies in. Collective."""
    touching = fragments.contacts(np.arange(len(fragments.labels))).tocoo()
    in_other_box = fragments.labels[touching.row] != fragments.labels[touching.col]
    touching.data[in_other_box] = 0
    touching.eliminate_zeros()
    _, part_of = connected_components(touching, directed=False)
    return part_of


def _hosts(contacts: sp.csr_array, volumes: np.ndarray, full: float) -> np.ndarray:
    """Return the part that each part joins: itself, or the neighbour that it touches most."""
    contacts.sort_indices()
    largest_neighbour = np.maximum.reduceat(volumes[contacts.indices], contacts.indptr[:-1])
    # In a duct narrower than a box all parts are small, and none of them is a sliver.
    is_sliver = volumes < SLIVER * np.minimum(full, largest_neighbour)
    host = np.arange(len(volumes))
    for part in np.flatnonzero(is_sliver):
        row = slice(contacts.indptr[part], contacts.indptr[part + 1])
        neighbours = contacts.indices[row]
        shared_vertices = np.where(is_sliver[neighbours], 0, contacts.data[row])
        if shared_vertices.any():
            host[part] = neighbours[shared_vertices.argmax()]
    return host
