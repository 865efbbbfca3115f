"""The reference route: the paper's construction in plain FEniCSx.

Each patch gets a DOLFINx submesh with the user's form assembled on it, a PETSc solver for the
responses, and a SLEPc singular value decomposition.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.halo_mesh import HaloMesh, PatchProblem
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.responses import Responses, singular_patch
from slod_fenicsx.local.sampling import Sampling, project_harmonic_samples
from slod_fenicsx.support.petsc import DirectSolver, right_singular_vectors


class SubmeshRoute:
    """Solves each patch problem on its own submesh."""

    name = "submesh"

    def __init__(self, region: Region, sampling: Sampling | None) -> None:
        """Compile the forms that all patches share. Collective."""
        self._region, self._sampling = region, sampling
        V = region.problem.V
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        source = ufl.TrialFunction(fem.functionspace(V.mesh, ("DG", 0)))
        forms = {"sources": ufl.inner(source, v)}
        if sampling is not None:
            forms |= {"stiffness": ufl.inner(ufl.grad(u), ufl.grad(v)), "mass": ufl.inner(u, v)}
        self._forms = {k: fem.compile_form(region.comm, f * ufl.dx) for k, f in forms.items()}

    def prepare(self, cells: np.ndarray) -> None:
        """Copy the fine mesh of these coarse cells to this rank. Collective."""
        self._halo = HaloMesh(self._region, cells)

    def smallest(self, region: Region, patches: np.ndarray, transposed: bool) -> None:
        """Offer no quick way: the reference computes every singular value."""

    def respond(self, patch: Patch, transposed: bool = False) -> Responses:
        """Solve a patch problem, or that of the transposed form."""
        problem = self._halo.cut(patch.cells)
        V = problem.V
        A = fem.assemble_matrix(problem.form).to_scipy()

        def assemble(name: str, trial_space: fem.FunctionSpace) -> sp.csr_array:
            form = fem.create_form(self._forms[name], [V, trial_space], V.mesh, {}, {}, {})
            return sp.csr_array(fem.assemble_matrix(form).to_scipy().real)

        constants = fem.functionspace(V.mesh, ("DG", 0))
        volumes = self._region.graph.volumes[patch.cells]
        where = (constants.dofmap.list[:, 0], problem.slots)
        B = assemble("sources", constants) @ sp.csr_array((volumes[problem.slots] ** -0.5, where))
        # The coarse mesh's volumes are inexact on curved cells, so normalise by the integrals.
        B = B @ sp.diags_array(np.sqrt(volumes**0.5 / B.sum(axis=0)))
        responses = _SubmeshResponses(patch, problem, sp.csr_array(A.T if transposed else A), B)
        if self._sampling is not None:
            gram = assemble("stiffness", V) + self._sampling.kappa**2 * assemble("mass", V)
            responses.sample(self._sampling, gram, B)
        return responses


class _SubmeshResponses(Responses):
    def __init__(self, patch: Patch, problem: PatchProblem, A: sp.csr_array, B: Any) -> None:
        self.patch, self.boundary = patch, np.flatnonzero(~patch.inner)
        order = np.argsort(problem.dofs)
        self._skeleton = order[np.searchsorted(problem.dofs[order], patch.dofs)]
        self._gamma = self._skeleton[self.boundary]
        self._inside = np.setdiff1d(np.flatnonzero(problem.dofs >= 0), self._gamma)
        self._A_GI = A[self._gamma][:, self._inside]
        self._size = A.shape[0]
        A_II = A[self._inside][:, self._inside]
        try:
            self._solver = DirectSolver(A_II)
        except PETSc.Error:
            raise singular_patch(patch) from None
        self._responses, self.fluxes = self._solve_fine(B.toarray())
        self._projection: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        # Each solver holds MPI communicators, which run out long before memory does.
        return max(self._solver.nbytes, 2**23)

    def _solve_fine(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the skeleton values and the fluxes for loads on the whole submesh."""
        u = np.zeros(loads.shape, dtype=complex)
        u[self._inside] = self._solver.solve(loads[self._inside])
        return u[self._skeleton], self._A_GI @ u[self._inside] - loads[self._gamma]

    def response(self, g: np.ndarray) -> np.ndarray:
        return np.vstack([self._responses @ g, g])

    def solve(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fine = np.zeros((self._size, loads.shape[1]), dtype=complex)
        fine[self._skeleton] = loads
        values, fluxes = self._solve_fine(fine)
        return np.vstack([values, np.zeros((len(self.patch.cells), loads.shape[1]))]), fluxes

    def sample(self, sampling: Sampling, gram: sp.csr_array, B: Any) -> None:
        """Choose sources from random Helmholtz-harmonic functions instead of from the fluxes."""

        def extend(data: np.ndarray) -> np.ndarray:
            # Harmonic in the paper's sense, a(v, y) = 0, so the adjoint matrix is the one to solve.
            y = np.zeros((self._size, data.shape[1]), dtype=complex)
            y[self._gamma] = data
            y[self._inside] = -self._solver.solve(self._A_GI.T @ data, transposed=True).conj()
            return y

        projection = project_harmonic_samples(extend, len(self._gamma), gram, B, sampling.seed)
        self._projection = projection * sampling.stiffness**-0.5 / self.patch.source_norms

    def criterion(self) -> np.ndarray:
        return self.scaled_fluxes() if self._projection is None else self._projection

    def _svd(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return right_singular_vectors(matrix)
