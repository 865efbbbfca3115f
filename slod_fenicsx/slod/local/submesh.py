"""The reference local solver: the paper's construction in plain FEniCSx.

That is Section 4 of Freese, Hauck and Peterseim, "Super-localized Orthogonal Decomposition for
high-frequency Helmholtz problems". `demos/slod_from_scratch.py` has it for the model problem alone.
For a patch ω with the artificial boundary Γ, `SubmeshSolver.respond` takes these steps.

1. It makes a DOLFINx submesh of ω, and assembles the user's form on it. That gives the matrix A.
2. It assembles the loads B of the sources, which are scaled indicator functions.
3. It splits the unknowns into those on Γ and the others, I.
4. It solves the patch problems (4.2) by MUMPS. Their responses are zero on Γ, and U = A_II⁻¹ B_I.
5. It takes their discrete conormal derivatives on Γ, the fluxes R = A_ΓI U − B_Γ of (4.4).

The best sources g are the right singular vectors of R with the smallest σ, which SLEPc finds in
`SubmeshSolver.svd`. The paper finds them without R, as the sources that are nearly orthogonal to
all Helmholtz-harmonic functions (4.5) on ω. With a seed that is done here too; see
`sampling.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.kernels import source_form
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.slod.local.halo_mesh import HaloMesh, PatchProblem
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.local.responses import LoadResponses, Question, Responses
from slod_fenicsx.slod.local.sampling import project_harmonic_samples
from slod_fenicsx.slod.local.spectra import Spectrum
from slod_fenicsx.support.petsc import assemble, destroying, factored, load_slepc, singular_triplets
from slod_fenicsx.support.sides import Side


class _Unknowns(NamedTuple):
    """The degrees of freedom of a submesh, by their role in the patch problem.

    Attributes:
        interior: I, those that are neither on Γ nor fixed by a Dirichlet condition.
        gamma: Those on Γ, in the order of a patch vector.
        inner: Those of I on the skeleton, in that order. They are all that the caller keeps.
    """

    interior: np.ndarray
    gamma: np.ndarray
    inner: np.ndarray


class SubmeshSolver:
    """Solves each patch problem on its own submesh."""

    def __init__(
        self, blocks: Blocks, skeleton: Skeleton, wanted: np.ndarray, seed: int | None
    ) -> None:
        """Copy some blocks to this rank. With a seed, sample as the paper does. Collective."""
        # SLEPc's start and end are collective, so a rank without patches needs it too.
        load_slepc()
        self._skeleton = skeleton
        self._seed = seed
        self._halo = HaloMesh(blocks, wanted)
        self._units = blocks.elements.units
        self._source_form = fem.compile_form(blocks.comm, source_form(blocks.problem.V))
        self._energy_norm = None if seed is None else _EnergyNorm(blocks)

    def respond(self, question: Question) -> Responses:
        """Solve one side of a patch problem, without any of the shortcuts that it may allow."""
        patch = question.patch
        loaded = question.loaded
        problem = self._halo.cut(patch.blocks)
        A = self._matrix(problem, question.side)
        B = self._source_loads(patch, problem)
        unknowns = self._unknowns(patch, problem)
        I, gamma, inner = unknowns
        A_II = A[I][:, I]
        A_GI = A[gamma][:, I]

        # The corrector, which the paper does not have, also needs the responses to unit loads.
        unit_loads = np.zeros((A.shape[0], len(loaded)))
        unit_loads[inner[loaded], np.arange(len(loaded))] = 1
        loads = np.hstack([B.toarray(), unit_loads])

        responses = np.zeros(loads.shape, dtype=complex)
        criterion = None
        with factored(A_II) as solve:
            responses[I] = solve(loads[I], False)
            if self._seed is not None and self._energy_norm is not None:
                extend = partial(_harmonic_extension, solve, A_GI, unknowns, A.shape[0])
                gram = self._energy_norm.matrix(problem)
                criterion = project_harmonic_samples(extend, len(gamma), gram, B, self._seed)
        fluxes = question.flux_weights[:, None] * (A_GI @ responses[I] - loads[gamma])

        s = patch.gluing.num_sources
        U = responses[inner, :s]
        R = fluxes[:, :s]

        def to_loads(given: np.ndarray | None, _single: bool) -> LoadResponses:
            combinations = np.eye(len(loaded)) if given is None else given
            Z = responses[inner, s:] @ combinations
            return LoadResponses(Z, lambda left: left @ fluxes[:, s:] @ combinations)

        return Responses(U, R, to_loads, criterion)

    def svd(self, matrix: np.ndarray, smallest: int) -> Spectrum:
        """Decompose a matrix with SLEPc, after a QR factorisation that makes it square."""
        Q, triangle = np.linalg.qr(matrix)
        left, sigma, right = singular_triplets(triangle)
        return Spectrum(sigma[::-1], right[:, ::-1], Q @ left[:, ::-1])

    def _matrix(self, problem: PatchProblem, side: Side) -> sp.csr_array:
        """Return A, in the basis of the whole mesh and in the units of the blocks."""
        on_submesh = fem.assemble_matrix(problem.form).to_scipy().tocsr()
        A = problem.basis @ on_submesh @ problem.basis.T
        test_units, trial_units = self._units.of_unknowns(A.shape[0])
        A = sp.diags_array(test_units) @ A @ sp.diags_array(trial_units)
        return sp.csr_array(A if side == Side.FORM else A.T)

    def _source_loads(self, patch: Patch, problem: PatchProblem) -> sp.csr_array:
        """Return B: the loads of the fine cells, summed over each scaled indicator function."""
        V = problem.V
        constants = fem.functionspace(V.mesh, ("DG", 0, V.value_shape))
        of_fine_cells = problem.basis @ _assemble(self._source_form, V, constants)

        # These arrays have one entry for each fine cell, each of its unknowns and each component.
        d = constants.dofmap.bs
        components = np.arange(d)
        rows, columns = np.broadcast_arrays(
            problem.cell_dofs[:, :, None], d * constants.dofmap.list[:, :, None] + components
        )
        # The sources of a patch are those of block after block.
        scales = [self._source_scales(block) for block in patch.blocks]
        first = np.cumsum([0, *map(len, scales)])
        sources = (first[problem.slots, None] + d * problem.sources)[:, :, None] + components

        rows = rows.flatten()
        sources = sources.ravel()
        values = of_fine_cells[rows, columns.flatten()] * np.concatenate(scales)[sources]
        shape = (len(problem.dofs), patch.gluing.num_sources)
        return sp.csr_array((values, (rows, sources)), shape=shape)

    def _source_scales(self, block: int) -> np.ndarray:
        """Return the scale of each source of a block."""
        skeleton = self._skeleton
        sizes = skeleton.sizes[skeleton.start[block] : skeleton.start[block + 1]]
        return sizes[skeleton.num_holders[skeleton.of(block)] == 0]

    def _unknowns(self, patch: Patch, problem: PatchProblem) -> _Unknowns:
        """Find the skeleton of a patch on its submesh, by the global degrees of freedom."""
        order = np.argsort(problem.dofs)

        def on_submesh(rows: np.ndarray) -> np.ndarray:
            return order[np.searchsorted(problem.dofs, self._skeleton.ids[rows], sorter=order)]

        inner = on_submesh(patch.rows[: patch.gluing.num_inner])
        gamma = on_submesh(patch.rows[patch.gluing.num_coordinates :])
        free = np.flatnonzero(problem.dofs >= 0)
        return _Unknowns(np.setdiff1d(free, gamma), gamma, inner)


def _harmonic_extension(
    solve: Callable[[np.ndarray, bool], np.ndarray],
    A_GI: sp.csr_array,
    unknowns: _Unknowns,
    size: int,
    data: np.ndarray,
) -> np.ndarray:
    """Return the Helmholtz-harmonic functions y with given real values on Γ.

    By the paper's (4.3), a(v, y) = 0 for all v that vanish on Γ, so the adjoint is solved.
    """
    y = np.zeros((size, data.shape[1]), dtype=complex)
    y[unknowns.gamma] = data
    y[unknowns.interior] = -solve(A_GI.T @ data, True).conj()
    return y


class _EnergyNorm:
    """The norm in which samples are orthonormalised, with one A and one κ for the whole mesh."""

    def __init__(self, blocks: Blocks) -> None:
        """Compile its forms. Collective."""
        graph = blocks.graph
        u = ufl.TrialFunction(blocks.problem.V)
        v = ufl.TestFunction(blocks.problem.V)
        stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self._stiffness_form = fem.compile_form(blocks.comm, stiffness)
        self._mass_form = fem.compile_form(blocks.comm, ufl.inner(u, v) * ufl.dx)
        # Without waves, the inverse size of a coarse cell takes the place of κ.
        self._kappa = blocks.wavenumbers().max() or 1 / (graph.upper - graph.lower).max()
        self._coefficient = np.median(np.abs(blocks.medium[:, 1]) / graph.volumes)

    def matrix(self, problem: PatchProblem) -> sp.csr_array:
        """Return its Gram matrix on a patch."""
        stiffness = _assemble(self._stiffness_form, problem.V, problem.V)
        mass = _assemble(self._mass_form, problem.V, problem.V)
        gram = self._coefficient * (stiffness + self._kappa**2 * mass)
        return problem.basis @ (gram @ problem.basis.T)


def _assemble(compiled: Any, test: fem.FunctionSpace, trial: fem.FunctionSpace) -> sp.csr_array:
    """Return the matrix of a real form without coefficients on a submesh."""
    form = fem.create_form(compiled, [test, trial], test.mesh, {}, {}, {})
    # DOLFINx's own matrices cannot pair a blocked space with one that is not.
    with destroying(assemble(form)) as (A,):
        indptr, indices, values = A.getValuesCSR()
        return sp.csr_array((values.real, indices, indptr), shape=A.getSize())
