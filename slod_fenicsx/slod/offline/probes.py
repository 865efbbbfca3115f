"""The random loads with which `estimate.py` probes a basis, as fluxes and sources on the skeleton.

They excite soft and stiff material alike, and are the same on any number of ranks.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import Condensed
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.support.arrays import random_phases, times
from slod_fenicsx.support.sides import Side

#: The number of pairs of probes that are loud everywhere: by default, and for a promised tolerance.
_USUAL_PAIRS, _STRICT_PAIRS = 1, 2
#: Where the local probes lie, along the diagonal of the mesh's bounding box.
_PLACES = (0.3, 0.7)
#: The phases of the sources repeat after so many.
_TABLE = 2**14 + 1


class Probed(NamedTuple):
    """The local solutions of one patch for the `rough_probes`, with the key that it had."""

    key: bytes
    values: np.ndarray


def rough_probes(
    blocks: Blocks, condensed: Mapping[int, Condensed], skeleton: Skeleton, strict: bool
) -> np.ndarray:
    """Return loads that are random on each fine unknown. Only they have fluxes. Collective."""
    pairs = _STRICT_PAIRS if strict else _USUAL_PAIRS
    phases = random_phases((len(skeleton.kind), 2 * pairs))[:, ::2]
    of_kinds = {kind: _fluxes_and_sources(block) for kind, block in condensed.items()}
    loads = skeleton.zeros(pairs)
    for number, block in blocks.own.items():
        loads.add(skeleton.of(number), of_kinds[block.matrix.kind] * phases[number])
    return skeleton.dense_sum(loads)


def _fluxes_and_sources(block: Condensed) -> np.ndarray:
    """Split the probe of a block into the sources with the same means, and what remains."""
    n = block.num_values
    g = times(block.gamma_inverse[Side.FORM], block.probe[n:])
    return np.vstack([block.probe[:n] - times(block.loads[Side.FORM][:n], g), g])


def smooth_probes(blocks: Blocks, skeleton: Skeleton, count: int) -> np.ndarray:
    """Return so many loads that are random on each source."""
    loads = np.zeros((len(skeleton.ids), count), dtype=complex)
    sources = np.flatnonzero(skeleton.is_source)
    table = random_phases((_TABLE, count))
    loads[sources] = table[(skeleton.ids[sources] - blocks.problem.unknowns) % _TABLE]
    return loads


def local_probes(
    blocks: Blocks, skeleton: Skeleton, smooth: np.ndarray, outside_pml: np.ndarray
) -> np.ndarray:
    """Return parts of one smooth probe, each around one coarse cell."""
    graph = blocks.graph
    lowest = graph.lower.min(axis=0)
    diagonal = graph.upper.max(axis=0) - lowest
    loads = []
    for share in _PLACES:
        distances = np.linalg.norm((graph.centres - lowest) / diagonal - share, axis=1)
        # No distance is above 2, so a cell outside the PML comes before any other.
        cell = np.argmin(np.round(distances, 9) + 2 * ~outside_pml)
        is_near = graph.touching[[cell]].toarray()[0]
        loads.append(smooth * is_near[skeleton.cell])
    return np.column_stack(loads)
