"""The reference route: the paper's construction in plain FEniCSx.

Each patch gets a DOLFINx submesh with the user's form assembled on it, a PETSc solver for the
responses, and a SLEPc singular value decomposition.
"""

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.elements import source_form
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.local.halo_mesh import HaloMesh, PatchProblem
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.responses import LoadResponses, Responses, Spectrum
from slod_fenicsx.local.sampling import project_harmonic_samples
from slod_fenicsx.support.petsc import destroying, factored, load_slepc, singular_triplets


class SubmeshRoute:
    """Solves each patch problem on its own submesh."""

    def __init__(
        self, blocks: Blocks, skeleton: Skeleton, wanted: np.ndarray, seed: int | None
    ) -> None:
        """Copy some blocks to this rank. With a seed, sample as the paper does. Collective."""
        # SLEPc's start and end are collective, so a rank without patches needs it too.
        load_slepc()
        self._skeleton, self._seed, self._halo = skeleton, seed, HaloMesh(blocks, wanted)
        self._units = blocks.elements.units
        V, graph = blocks.problem.V, blocks.graph
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms = {"sources": source_form(V)}
        if seed is not None:
            forms["stiffness"] = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
            forms["mass"] = ufl.inner(u, v) * ufl.dx
            self._kappa = blocks.wavenumbers().max() or 1 / (graph.upper - graph.lower).max()
            self._stiffness = np.median(np.abs(blocks.medium[:, 1]) / graph.volumes)
        self._forms = {name: fem.compile_form(blocks.comm, form) for name, form in forms.items()}

    def respond(self, patch: Patch, loaded: np.ndarray, transposed: bool) -> Responses:
        """Solve a patch problem, or that of the transposed form."""
        problem, gluing = self._halo.cut(patch.blocks), patch.gluing
        A = problem.basis @ fem.assemble_matrix(problem.form).to_scipy().tocsr() @ problem.basis.T
        test, trial = self._units.of_unknowns(A.shape[0])
        A = sp.diags_array(test) @ A @ sp.diags_array(trial)
        A, B = sp.csr_array(A.T if transposed else A), self._sources(patch, problem)

        order, ids = np.argsort(problem.dofs), self._skeleton.ids[patch.rows]
        inner, gamma = (
            order[np.searchsorted(problem.dofs, part, sorter=order)]
            for part in (ids[: gluing.num_inner], ids[gluing.num_values :])
        )
        inside = np.setdiff1d(np.flatnonzero(problem.dofs >= 0), gamma)
        A_II, A_GI = A[inside][:, inside], A[gamma][:, inside]
        s = gluing.num_sources
        loads = np.hstack([B.toarray(), np.zeros((A.shape[0], len(loaded)))])
        loads[inner[loaded], s + np.arange(len(loaded))] = 1

        u, criterion = np.zeros(loads.shape, dtype=complex), None
        with factored(A_II) as solve:
            u[inside] = solve(loads[inside], False)

            def extend(data: np.ndarray) -> np.ndarray:
                # Harmonic in the paper's sense, a(v, y) = 0, so it is the adjoint that is solved.
                y = np.zeros((A.shape[0], data.shape[1]), dtype=complex)
                y[gamma], y[inside] = data, -solve(A_GI.T @ data, True).conj()
                return y

            if self._seed is not None:
                stiffness, mass = (self._assemble(name, problem) for name in ("stiffness", "mass"))
                gram = self._stiffness * (stiffness + self._kappa**2 * mass) @ problem.basis.T
                gram = problem.basis @ gram
                criterion = project_harmonic_samples(extend, len(gamma), gram, B, self._seed)
        fluxes = A_GI @ u[inside] - loads[gamma]
        to_loads = LoadResponses(u[inner, s:], fluxes[:, s:].__rmatmul__)
        return Responses(u[inner, :s], fluxes[:, :s], lambda _: to_loads, criterion)

    def svd(self, matrix: np.ndarray, smallest: int) -> Spectrum:
        """Decompose a matrix with SLEPc, after a QR factorisation that makes it square."""
        Q, triangle = np.linalg.qr(matrix)
        left, sigma, right = singular_triplets(triangle)
        return Spectrum(sigma[::-1], right[:, ::-1], Q @ left[:, ::-1])

    def _assemble(
        self, name: str, problem: PatchProblem, trial: fem.FunctionSpace | None = None
    ) -> sp.csr_array:
        V = problem.V
        form = fem.create_form(self._forms[name], [V, trial or V], V.mesh, {}, {}, {})
        # DOLFINx's own matrices cannot pair a blocked space with one that is not.
        with destroying(assemble_matrix(form)) as (A,):
            A.assemble()
            indptr, indices, values = A.getValuesCSR()
            return sp.csr_array((values.real, indices, indptr), shape=A.getSize())

    def _sources(self, patch: Patch, problem: PatchProblem) -> sp.csr_array:
        """Return B: the loads of the fine cells, summed over each scaled indicator function."""
        constants = fem.functionspace(problem.V.mesh, ("DG", 0, problem.V.value_shape))
        loads = problem.basis @ self._assemble("sources", problem, constants)
        gluing, skeleton, d = patch.gluing, self._skeleton, constants.dofmap.bs
        rows, columns = np.broadcast_arrays(
            problem.cell_dofs[:, :, None], d * constants.dofmap.list[:, :, None] + range(d)
        )
        # The sources of a patch are those of block after block.
        is_source = [skeleton.sharing[skeleton.of(block)] == 0 for block in patch.blocks]
        first = np.cumsum([0, *map(np.count_nonzero, is_source)])
        source = (first[problem.slots, None] + d * problem.sources)[:, :, None] + range(d)
        sizes = [skeleton.sizes[skeleton.start[b] : skeleton.start[b + 1]] for b in patch.blocks]
        scale = np.concatenate(sizes)[np.concatenate(is_source)]
        values = loads[rows.ravel(), columns.ravel()] * scale[source.ravel()]
        shape = len(problem.dofs), gluing.num_sources
        return sp.csr_array((values, (rows.ravel(), source.ravel())), shape=shape)
