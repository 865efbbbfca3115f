"""The estimate of the relative error of a whole solve, without a fine factorisation."""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.online.operator import Operator
from slod_fenicsx.support.parallel import reduce_all

DEBUG = {}


@dataclass(frozen=True)
class Estimate:
    error: float
    stability: float
    local_error: np.ndarray


def estimate_error(operator: Operator) -> Estimate:
    blocks, skeleton = operator.blocks, operator.skeleton
    own, nb = blocks.own, len(blocks.owner)
    rng = np.random.default_rng(0)
    weight = (
        np.minimum(
            blocks.wavenumbers()
            * (blocks.graph.volumes ** (1 / blocks.graph.box.shape[1]))
            / 2**blocks.cuts,
            2.2,
        )
        ** 2
        / 10
    )
    loads = {}
    for b, block in own.items():
        m = block.matrix
        n = m.structure.num_dofs
        x = np.zeros((m.structure.size, 2), complex)
        x[n:, 1] = np.exp(2j * np.pi * rng.random(len(m.scale)))
        x = m.structure.times(m.values, x)
        x[:n, 0] = np.sqrt(m.sizes) * np.exp(2j * np.pi * rng.random(n))
        loads[b] = x
    sol = operator.solve({b: x.copy() for b, x in loads.items()}, 2)
    c = sol.coefficients
    out = np.zeros((5, nb, 2))
    jump, sizes = skeleton.zeros(2), skeleton.zeros(1)

    def energy(b, u):
        m = own[b].matrix
        n = m.structure.num_dofs
        u[n:] = 0
        Au = m.structure.times(m.values, u)
        return Au, np.abs((u.conj() * Au).sum(0)) + 2 * weight[
            own[b].cells[-len(m.scale) :]
        ] @ np.abs(Au[n:]) ** 2

    for b, u in operator.extend(sol):
        m = own[b].matrix
        n = m.structure.num_dofs
        ni = m.structure.num_interior
        out[3, b] = (np.abs(loads[b][:n]) ** 2).T @ (1 / m.sizes)
        Au, out[0, b] = energy(b, u)
        r = loads[b]
        r[:n] -= Au[:n]
        out[1, b] = (np.abs(r[:ni]) ** 2).T @ (1 / m.sizes[:ni])
        rows = skeleton.of(b)[: n - ni]
        jump.add(rows, r[ni:n])
        sizes.add(rows, m.sizes[ni:, None] + 0j)
    skeleton.sum(jump)
    skeleton.sum(sizes)
    for b, block in own.items():
        m = block.matrix
        rows = skeleton.of(b)[: -len(m.scale)]
        out[1, b] += (np.abs(jump.take(rows)) ** 2).T @ (
            1 / sizes.take(rows).real[:, 0] / skeleton.sharing[rows]
        )
        out[1, b] *= m.width
    for b, e in operator.extend(operator.solve(loads, 2)):
        out[2, b] = energy(b, e)[1]
    reduce_all(blocks.comm, out)
    U, R, E, B, _ = out
    import scipy.sparse as sp

    P = sp.csr_array(
        (np.ones(len(blocks.block_of)), (np.arange(len(blocks.block_of)), blocks.block_of))
    )
    T = (P.T @ blocks.graph.touching @ P) > 0
    Us = np.maximum(T @ U / T.sum(1)[:, None], 1e-300)
    DEBUG.update(
        Rg=np.sqrt(R.sum(0) / U.sum(0)),
        Eg=np.sqrt(E.sum(0) / U.sum(0)),
        Rl=np.sqrt((R / Us).max(0)),
        El=np.sqrt((E / Us).max(0)),
        Rb=np.sqrt(R.sum(0) / B.sum(0)),
    )
    local = np.sqrt((E / Us).max(1))
    return Estimate(
        float(local.max()),
        float(np.sqrt((np.abs(c) ** 2).sum(0) / U.sum(0)).max()),
        local[blocks.block_of],
    )
