"""The benchmark problems. Each takes a scale, so that a tiny one can warm the caches first."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fixtures import cases

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

import slod_fenicsx as slod

#: Fine cells along each side, chosen so that SLOD takes about a minute at 45 GFlop/s. MUMPS fits
#: much more.
ELASTIC_3D_CELLS, MAXWELL_3D_CELLS = 20, 24
#: Both equations have about a million unknowns on so many cells along each side of the square.
VECTOR_2D_CELLS = 704
#: The scale of the run that compiles the forms.
WARM_UP = 1 / 16


@dataclass(frozen=True)
class Problem:
    """A case, and what is measured on it.

    Attributes:
        H: A fixed H, for the measurements that need one. All others leave H to the solver.
        source: The source whose error goes with the offline phase.
        shots: The point sources whose whole fields are timed.
        survey: Sources and receivers.
        loads: How many rough loads are timed as a block. The first is also timed alone.
        gradients: The numbers of sources of each gradient, counted from the start of `inversion`.
        inversion: The sources of the gradients. The receivers are those of the survey.
        extras: Any of "rtol", "update" and "storage", which only SLOD runs.
        needs_fixed_H: Whether every measurement of tiles on this problem uses `H`.
    """

    case: cases.Case
    H: float
    source: Callable | None = None
    shots: np.ndarray | None = None
    survey: tuple[np.ndarray, np.ndarray] | None = None
    loads: int = 0
    gradients: tuple[int, ...] = ()
    inversion: np.ndarray | None = None
    extras: tuple[str, ...] = ()
    needs_fixed_H: bool = False

    def solver(self, H: float | None, **options: Any) -> slod.Solver:
        """Run the offline phase on boxes of size H, or on the solver's own choice for None."""
        if H is None:
            return slod.Solver(self.case.a, bcs=self.case.bcs, **options)
        return self.case.solver(H, **options)


def one(x: np.ndarray) -> np.ndarray:
    return np.ones(x.shape[1])


def scattered(dim: int, count: int = 32, seed: int = 0) -> np.ndarray:
    """Return random points in the unit box."""
    return np.random.default_rng(seed).uniform(0.1, 0.9, (count, dim))


def uniform(scale: float, _: Path | None) -> Problem:
    case = cases.impedance(cases.unit_box(round(1024 * scale)), 64 * scale)
    return Problem(case, 2**-6 / scale, one, scattered(2))


def inclusions(scale: float, _: Path | None) -> Problem:
    # Fewer coarse cells would no longer resolve the inclusions.
    n = max(round(1024 * scale), 128)
    return Problem(cases.inclusions(cases.unit_box(n)), 2**-6, cases.bump((0.125, 0.5)))


def pml(scale: float, _: Path | None) -> Problem:
    scale = max(scale, 1 / 8)  # The layer is four coarse cells wide, and must leave some room.
    case = cases.pml(cases.unit_box(round(1024 * scale)), 64 * scale, 2**-5 / scale)
    return Problem(case, 2**-7 / scale, cases.bump((0.5, 0.5)))


def pixels(scale: float, _: Path | None) -> Problem:
    """Random pixels of 2 × 2 cells and contrast 10. The fixed H is 8h, with Hκ = 1."""
    n = max(round(96 * scale), 8)
    case = cases.rough(cases.unit_box(8 * n), float(n), contrast=10.0, pixels=4 * n)
    return Problem(case, 1 / n, one, loads=32, extras=("rtol", "update"))


def seismic(scale: float, velocity: Path | None, h: float, degree: int) -> Problem:
    speed = cases.layered_model() if velocity is None else cases.read_model(velocity)
    nx, nz = (2 * round(n * scale / 2) for n in speed.shape)
    sources, receivers = (scale * points for points in cases.marmousi_survey())
    middle = 40 * np.array([[nx // 4 + 0.5], [-(nz // 4) - 0.5]])
    # Nine more sources follow each of the survey's, evenly spaced up to the next.
    between = [sources + k / 10 * (sources[1] - sources[0]) for k in range(10)]
    return Problem(
        cases.seismic(speed[:nx, -nz:], h, degree=degree),
        40.0,
        lambda x: 1.0 * (abs(x[:2] - middle) < 20).all(axis=0),
        survey=(sources, receivers),
        inversion=np.vstack(between),
    )


def marmousi(scale: float, velocity: Path | None) -> Problem:
    problem = seismic(scale, velocity, 5.0, 1)
    shots = problem.survey[0][::3][:32]
    return replace(problem, shots=shots, loads=1, gradients=(100, 1000), extras=("storage",))


def marmousi_q3(scale: float, velocity: Path | None) -> Problem:
    return replace(seismic(scale, velocity, cases.PIXEL, 3), gradients=(100,))


def marmousi_q4(scale: float, velocity: Path | None) -> Problem:
    """The reference for the error of the elements themselves."""
    return seismic(scale, velocity, cases.PIXEL, 4)


def periodic_3d(scale: float, _: Path | None) -> Problem:
    n = max(round(16 * scale), 3)
    return Problem(cases.periodic(cases.unit_box(4 * n, 3), float(n), 1 / n), 1 / n, one)


def rough_3d(scale: float, _: Path | None) -> Problem:
    """Contrast 4, random on each fine cell. The small survey checks the runs on several ranks."""
    n = max(round(16 * scale), 3)
    case = cases.rough(cases.unit_box(4 * n, 3), float(n), contrast=4.0, pixels=4 * n)
    return Problem(case, 1 / n, one, scattered(3), (scattered(3, 4), scattered(3, 64, seed=1)))


def unstructured(scale: float, _: Path | None) -> Problem:
    """The Delaunay triangulation of a randomly shifted grid of 1000 × 1000 points."""
    n = round(1000 * scale)
    points = np.indices((n, n)).reshape(2, -1).T / (n - 1)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.3, 0.3, (inner.sum(), 2)) / n
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    triangles = Delaunay(points).simplices.astype(np.int64)
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, triangles, domain, points.copy(order="C"))
    return Problem(cases.impedance(mesh, 96 * scale), 1 / round(96 * scale), one, scattered(2))


def growth(scale: float, _: Path | None) -> Problem:
    """A mildly rough medium in which all patches differ, with H = 8h and Hκ = 1."""
    n = max(round(128 * scale), 8)
    case = cases.rough(cases.unit_box(8 * n), float(n), 2.0, pixels=2 * n)
    return Problem(case, 1 / n, one, needs_fixed_H=True)


def vector_waves(equation: Callable, dim: int, cells: float) -> Problem:
    """Random pixels of 2^d cells. The fixed H has Hκ = 1 for the slowest wave.

    In 2D the contrast is 10 and that H is 8h. In 3D the contrast is 4, and tiles always use H = 2h,
    since at H = 4h a single tile would cover a mesh that MUMPS can factor in a minute.
    """
    ratio, contrast = (8, 10.0) if dim == 2 else (2, 4.0)
    n = max(round(cells / ratio), 3)
    mesh = cases.unit_box(ratio * n, dim)
    image = contrast ** np.random.default_rng(0).random((ratio * n // 2,) * dim)
    medium = slod.coefficient_from_image(mesh, image, axes="xyz"[:dim], extent=[(0, 1)] * dim)
    # The sources, one for each direction, fill three of the peer's blocks.
    survey = scattered(dim, 96 // dim), scattered(dim, 400, seed=1)
    survey[0][:, -1], survey[1][:, -1] = 0.9, 0.8
    case = equation(mesh, medium, float(n), contrast)
    return Problem(case, 1 / n, survey=survey, loads=32, needs_fixed_H=dim == 3)


def solid(mesh: dolfinx.mesh.Mesh, mu: fem.Function, kappa: float, _: float) -> cases.Case:
    """A solid with λ = μ and ρ = 1, whose slowest shear wave has speed one."""
    V = fem.functionspace(mesh, ("Lagrange", 1, (mesh.geometry.dim,)))
    return cases.Case(V, slod.elastic_form(V, kappa, lam=mu, mu=mu), kappa, mu)


def dielectric(mesh: dolfinx.mesh.Mesh, eps: fem.Function, kappa: float, top: float) -> cases.Case:
    """A dielectric whose wavenumber is κ where ε is at its top."""
    V = fem.functionspace(mesh, ("N1curl", 1))
    vacuum = fem.Constant(mesh, complex(kappa / top**0.5))
    return cases.Case(V, slod.maxwell_form(V, vacuum, eps=eps), vacuum * ufl.sqrt(eps))


def elastic(scale: float, _: Path | None) -> Problem:
    return vector_waves(solid, 2, VECTOR_2D_CELLS * scale)


def maxwell(scale: float, _: Path | None) -> Problem:
    return vector_waves(dielectric, 2, VECTOR_2D_CELLS * scale)


def elastic_3d(scale: float, _: Path | None) -> Problem:
    return vector_waves(solid, 3, ELASTIC_3D_CELLS * scale)


def maxwell_3d(scale: float, _: Path | None) -> Problem:
    return vector_waves(dielectric, 3, MAXWELL_3D_CELLS * scale)


PROBLEMS = {
    make.__name__: make
    for make in (
        *(uniform, inclusions, pml, pixels, unstructured, growth),
        *(marmousi, marmousi_q3, marmousi_q4, periodic_3d, rough_3d),
        *(elastic, maxwell, elastic_3d, maxwell_3d),
    )
}
