"""A survey, reduced to the coarse level: its data are W + cᵀ K⁻¹ f, for the coarse matrix K.

The field of a shot b is about w + Φ x, and that of a receiver r, under the transposed form, about
w' + Ψ y. The data are not read off the first, but taken from both:

    rᵀw + w'ᵀ(b − A w) + cᵀK⁻¹f,   with f = Ψᵀ(b − A w) and c = Φᵀ(r − Aᵀw').

Their error is then a(e, e') for the errors e and e' of the two fields, and so of second order.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.fine.layout import locate
from slod_fenicsx.online.block_fields import solve_locally
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.support.arrays import times
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side


class ReducedSurvey(NamedTuple):
    """What n shots and m receivers are to the coarse system. The same on every rank.

    Attributes:
        loads: For each `Side`, the coarse loads: (functions, n) f, and (functions, m) c.
        local: (n, m) the part W of the data that the local solutions make up.
    """

    loads: tuple[sp.csr_array, sp.csr_array]
    local: np.ndarray


def reduce_survey(
    operator: Operator, shots: sp.csc_array, receivers: sp.csc_array
) -> ReducedSurvey:
    """Do all the local work for some shots and receivers, in the operator's units. Collective."""
    comm = operator.blocks.comm
    of_shots = solve_locally(operator, shots, Side.FORM)
    of_receivers = solve_locally(operator, receivers, Side.TRANSPOSE)
    located = locate(operator.blocks, receivers)
    local = np.zeros((shots.shape[1], receivers.shape[1]), dtype=complex)
    for block, on_block in operator.blocks.own.items():
        near_shots = of_shots.on_block(operator.skeleton.of(block), block)
        near_receivers = of_receivers.on_block(operator.skeleton.of(block), block)
        if near_shots is None or near_receivers is None:
            continue
        condensed = operator.condensed[on_block.matrix.kind]
        n = condensed.num_values
        gamma = condensed.loads[Side.FORM][n:]
        w = near_shots.coordinates
        fluxes = condensed.interior.times_schur(w[:n], Side.FORM)
        # The response inside the block is exact, so no load is left in the rows of the sources.
        residual = np.vstack([near_shots.condensed[:n] - fluxes, -times(gamma, w[n:])])
        values = w[:n].T @ near_receivers.condensed[:n] + residual.T @ near_receivers.coordinates
        local[np.ix_(near_shots.numbers, near_receivers.numbers)] += values
        if near_shots.swept is not None and block in located:
            inside = operator.extend_block(block, 0 * w, near_shots.swept, Side.FORM)
            rows, columns, weights = located[block]
            functionals = sp.csr_array((weights, (columns, rows)), (local.shape[1], len(inside)))
            local[near_shots.numbers] += (functionals @ inside).T
    f, c = (sum(comm.allgather(each.rest)) for each in (of_shots, of_receivers))
    return ReducedSurvey((f, c), reduce_all(comm, local))
