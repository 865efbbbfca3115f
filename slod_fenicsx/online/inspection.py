"""A look at single basis functions and patches, for plots and studies."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from slod_fenicsx.basis.build import make_route, unless_singular
from slod_fenicsx.basis.slod import decompose
from slod_fenicsx.coarse.patches import cell_patches
from slod_fenicsx.fine.blocks import Blocks, assemble_blocks, by_element
from slod_fenicsx.fine.condensed import condense, fetch_reduced
from slod_fenicsx.fine.skeleton import make_skeleton
from slod_fenicsx.local.patch import glue
from slod_fenicsx.online.operator import Operator, Solutions
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.parallel import collective, reduce_all
from slod_fenicsx.support.progress import Progress


def basis_function(operator: Operator, cell: int, phi: np.ndarray) -> fem.Function:
    """Write the function of a cell to the owned entries of phi, and return its source g.

    Where a patch has several, it is their combination whose source weighs most on the cell.
    g has an L²-norm of one. Collective.
    """
    blocks, basis, skeleton = operator.blocks, operator.basis, operator.skeleton
    number, coefficients = basis.supports.patch_of[cell], np.zeros((basis.size, 1), dtype=complex)
    for patch, functions in basis.functions:
        if patch.number == number:
            sources = slice(patch.gluing.num_inner, patch.gluing.num_values)
            Q, R = np.linalg.qr(functions.values[0][sources])
            on_cell = skeleton.cell[patch.rows[sources]] == cell
            best = np.linalg.svd(Q[on_cell] if on_cell.any() else Q).Vh[0].conj()
            coefficients[slice(*basis.first[number : number + 2]), 0] = np.linalg.solve(R, best)
    solution = Solutions({}, skeleton.zeros(1), reduce_all(blocks.comm, coefficients))
    values, d = {}, blocks.problem.components

    def pieces() -> Iterator[tuple[int, np.ndarray]]:
        for block, piece in operator.extend(solution):
            scale = blocks.own[block].matrix.scale
            values[block] = (scale * piece[-len(scale) :, 0]).reshape(-1, d)
            yield block, piece

    operator.layout.write(pieces(), [phi])
    on_cells = by_element(
        blocks,
        lambda b: values[b][blocks.own[b].matrix.structure.sources].mean(axis=1),
        (d,),
        complex,
    )
    squares = np.abs(on_cells) ** 2
    norm = np.sqrt(blocks.comm.allreduce(blocks.elements.volumes @ squares.sum(axis=1)))
    # The phase is free. Making the largest entry real makes a lossless function real.
    peaks = blocks.comm.allgather(np.append(on_cells, 0)[np.append(squares, 0).argmax()])
    scale = np.exp(-1j * np.angle(max(peaks, key=abs))) / norm
    phi *= scale
    V = blocks.problem.V
    g = fem.Function(fem.functionspace(V.mesh, ("DG", 0, V.value_shape)))
    g.x.array.reshape(-1, d)[g.function_space.dofmap.list[: len(on_cells), 0]] = scale * on_cells
    g.x.scatter_forward()
    return g


def singular_values(done: Blocks, settings: Settings, cell: int, order: int) -> np.ndarray:
    """Return the indicators σ of all sources on the paper's patch of a cell. Collective."""
    graph, progress = done.graph, Progress(done.comm, False)
    patches = cell_patches(graph, np.full(len(graph.box), order), join=False)
    members = patches.blocks(cell)
    # The cells around the patch tell which of its unknowns lie on Γ.
    wanted = graph.touching @ (graph.touching @ np.isin(patches.block_of, members))
    blocks = assemble_blocks(done.problem, graph, done.elements, patches, 0, progress, wanted)
    skeleton = make_skeleton(blocks, members)
    route = make_route(
        blocks, skeleton, fetch_reduced(blocks, condense(blocks, {}, progress), members), settings
    )
    (patch,) = glue(skeleton, patches, [cell])

    def spectrum() -> np.ndarray:
        responses = route.respond(patch, np.zeros(0, dtype=int), False)
        weighted = responses.fluxes / patch.weights(skeleton)[patch.gluing.num_values :, None]
        return decompose(
            route, weighted if responses.criterion is None else responses.criterion
        ).sigma

    with collective(done.comm):
        return unless_singular(blocks, patch, spectrum)[::-1].copy()
