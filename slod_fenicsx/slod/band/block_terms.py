"""The blocks at any value of the parameter, as sums of the entries of the form's terms.

They keep the numbering, the sources and the weights that they have at the anchor. Only the
remainder is assembled at each value. All methods are collective.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from slod_fenicsx.problem.terms import Forms
from slod_fenicsx.slod.fine._entries import agree, gather, inspect
from slod_fenicsx.slod.fine.blocks import Block, Blocks, rounding
from slod_fenicsx.slod.fine.kernels import Kernels, source_form
from slod_fenicsx.slod.fine.matrix import BlockMatrix, new_kind
from slod_fenicsx.slod.fine.parcels import not_finite
from slod_fenicsx.slod.fine.structure import as_real_pairs
from slod_fenicsx.support.arrays import total_bytes
from slod_fenicsx.support.parallel import collective, on_any_rank

#: A term is compared with those of at most so many other blocks of the same kind.
_MOST_CANDIDATES = 4


class _Term(NamedTuple):
    """The CSR values of one form on a block. They are real if they can be."""

    values: np.ndarray
    symmetric: bool


class BlockTerms:
    """The terms on some blocks."""

    def __init__(
        self,
        blocks: Blocks,
        wanted: np.ndarray,
        forms: Forms,
        weights: Callable[[], np.ndarray],
        room: float,
    ) -> None:
        """Assemble them on the wanted blocks of an anchor, if they fit into so many bytes."""
        self._blocks = blocks
        self._wanted = wanted
        self._weights = weights
        self._loads = self._assemble_loads()
        self._remainder = forms.remainder
        self._terms: list[dict[int, _Term]] = []
        for form in forms.terms:
            self._terms.append(self._assemble(form, wanted, room - self.nbytes))
            if on_any_rank(blocks.comm, self.nbytes > room):
                self._remainder = blocks.problem.form
                self._terms = []
                break

    @property
    def nbytes(self) -> int:
        """The memory of the terms on this rank. Local."""
        return total_bytes(term.values for of_form in self._terms for term in of_form.values())

    def holds(self, blocks: Blocks, wanted: np.ndarray) -> bool:
        """Tell whether it has some blocks of an anchor. Local."""
        return blocks is self._blocks and bool(self._wanted[wanted].all())

    def _assemble_loads(self) -> dict[int, np.ndarray]:
        """Return the entries of −Bᵀ for each kind of block."""
        blocks = self._blocks
        elements = blocks.elements
        kernels = Kernels(elements, fem.form(source_form(elements.V)))
        components = blocks.problem.components
        by_kind = {}
        for step in blocks.rounds(self._wanted):
            cells = step.items[step.items < elements.num_cells]
            loads = kernels.on_cells(cells, elements.coordinates(cells), components)
            loads = np.pad(loads, [(0, len(step.items) - len(cells)), (0, 0), (0, 0)])
            loads = step.exchange.send(elements.orient(step.items, loads, square=False))
            for arrival in step.arrivals:
                matrix = blocks.own[arrival.block].matrix
                structure = matrix.structure
                values = np.zeros((len(structure.indices), 2))
                gather(structure.load_positions, as_real_pairs(loads), arrival.rows, values)
                indptr = structure.indptr[structure.num_dofs :]
                by_kind[matrix.kind] = (
                    -matrix.scale.repeat(np.diff(indptr)) * values[indptr[0] :, 0]
                )
        return by_kind

    def _assemble(self, form: fem.Form, wanted: np.ndarray, room: float) -> dict[int, _Term]:
        """Return a form on each block where it does not vanish, until the room is exceeded.

        Blocks with equal terms share one object.
        """
        blocks = self._blocks
        kernels = Kernels(blocks.elements, form)
        tol = rounding(blocks.graph)
        by_kind: dict[int, list[_Term]] = defaultdict(list)
        terms = {}
        for number, entries in blocks.entries_of(
            kernels, wanted & blocks.holding(kernels.used_elements())
        ):
            if room < 0:
                continue
            matrix = blocks.own[number].matrix
            sizes, is_lossy, symmetric, _ = inspect(matrix.structure, as_real_pairs(entries))
            if not np.isfinite(entries.sum()):
                terms[number] = _Term(entries, symmetric)
                continue
            values = entries if is_lossy else entries.real.copy()
            equal = (
                other
                for other in by_kind[matrix.kind][-_MOST_CANDIDATES:]
                if agree(matrix.structure, sizes, values.view(float), other.values.view(float), tol)
            )
            terms[number] = next(equal, _Term(values, symmetric))
            if terms[number].values is values:
                by_kind[matrix.kind].append(terms[number])
                room -= values.nbytes
        return terms

    def blocks(self, wanted: np.ndarray) -> Blocks:
        """Return some of the blocks at the present value, with new kinds and their entries."""
        blocks = self._blocks
        weights = list(self._weights()) if self._terms else []
        of_forms = list(self._terms)
        if self._remainder is not None:
            weights.append(1)
            of_forms.append(self._assemble(self._remainder, wanted, np.inf))
        own = {}
        values = {}
        kinds: dict[tuple[int, ...], BlockMatrix] = {}
        with collective(blocks.comm):
            for number, block in self._own(wanted):
                terms = [of_form.get(number) for of_form in of_forms]
                key = block.matrix.kind, *map(id, terms)
                if key not in kinds:
                    entries = self._sum(block, weights, terms)
                    kinds[key] = replace(
                        block.matrix,
                        kind=new_kind(blocks.comm),
                        symmetric=block.matrix.symmetric and all(t.symmetric for t in terms if t),
                        is_lossy=entries.dtype.kind == "c",
                    )
                    values[kinds[key].kind] = entries
                own[number] = replace(block, matrix=kinds[key])
                for of_remainder in of_forms[len(self._terms) :]:
                    of_remainder.pop(number, None)
        is_symmetric = not on_any_rank(blocks.comm, not all(m.symmetric for m in kinds.values()))
        return replace(blocks, own=own, values=values, symmetric=blocks.symmetric and is_symmetric)

    def _own(self, wanted: np.ndarray) -> Iterator[tuple[int, Block]]:
        return ((number, block) for number, block in self._blocks.own.items() if wanted[number])

    def _sum(self, block: Block, weights: list[complex], terms: list[_Term | None]) -> np.ndarray:
        """Return the CSR values of a block, or raise if they are not finite. Local."""
        structure = block.matrix.structure
        values = np.zeros(len(structure.indices))
        with np.errstate(all="ignore"):
            for weight, term in zip(weights, terms, strict=True):
                if term is not None:
                    values = values + (weight if weight.imag else weight.real) * term.values
        if not np.isfinite(values.sum()):
            raise not_finite(self._blocks.graph, block.cells[-1])
        if not values.imag.any():
            values = np.ascontiguousarray(values.real)
        of_sources = slice(structure.indptr[structure.num_dofs], None)
        values[of_sources] = values[structure.mirror[of_sources]] = self._loads[block.matrix.kind]
        return values


def has_drifted(blocks: Blocks, factor: float) -> bool:
    """Tell whether any row of some new blocks is off its size at the anchor by over a factor."""
    found = False
    for matrix in {block.matrix for block in blocks.own.values()}:
        structure = matrix.structure
        entries = (structure.indices < structure.num_dofs) * (blocks.values[matrix.kind] + 0j)
        sizes, *_ = inspect(structure, as_real_pairs(entries))
        found |= bool(((sizes > factor * matrix.sizes) | (matrix.sizes > factor * sizes)).any())
    return on_any_rank(blocks.comm, found)
