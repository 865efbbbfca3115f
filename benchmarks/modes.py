"""Time `eigenmodes` against SLEPc's shift-and-invert with MUMPS as LDLᵀ.

The medium has random pixels of contrast 10. A closed square, with or without loss, is linear in ω²,
so the peer is Krylov–Schur. An open one is quadratic, so it is TOAR. The peer is told how many
modes there are. For many, it cuts them into slices of equal counts, and is given the best number of
those. Both sides assemble, find the vectors too, and are timed after a run that compiles the forms.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401  PETSc needs MPI started first.
from petsc4py import PETSc
from slepc4py import SLEPc

from fixtures import cases

import numpy as np
import peers
import ufl
from dolfinx import fem

import slod_fenicsx as slod

#: Waves have so many cells per wavelength where they are the shortest.
RESOLUTION = 40
KINDS = ("closed", "lossy", "open")


class Square:
    """The form, and its coefficients by the power of ω."""

    def __init__(self, cells: int, kind: str) -> None:
        is_open = kind == "open"
        mesh = cases.unit_box(cells)
        V = fem.functionspace(mesh, ("Lagrange", 1))
        image = 10 ** np.random.default_rng(0).random((cells // 2, cells // 2))
        image = image * (1 + 1e-3j * (kind == "lossy"))
        density = slod.coefficient_from_image(mesh, image, axes="xy", extent=[(0, 1)] * 2)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.is_open = is_open
        self.target = 2 * np.pi * cells / RESOLUTION / np.sqrt(10)
        self.omega = fem.Constant(mesh, complex(self.target))
        self.parts = [
            ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            -0.3j * ufl.inner(u, v) * ufl.ds,
            -ufl.inner(density * u, v) * ufl.dx,
        ]
        self.a = self.parts[0] + self.omega**2 * self.parts[2]
        if is_open:
            self.a += self.omega * self.parts[1]


def by_slepc(square: Square, slices: list[tuple[float, int]]) -> np.ndarray:
    """Return the values that are nearest to the target of each slice."""
    K, M = (peers.assemble(fem.form(square.parts[k]), []) for k in (0, 2))
    if square.is_open:
        solver = SLEPc.PEP().create(K.comm)
        matrices = [K, peers.assemble(fem.form(square.parts[1]), []), M]
        solver.setOperators(matrices)
        solver.getST().setMatStructure(PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    else:
        M.scale(-1)
        solver = SLEPc.EPS().create(K.comm)
        solver.setOperators(K, M)
        solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        solver.getST().setMatStructure(PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    solver.setWhichEigenpairs(solver.Which.TARGET_MAGNITUDE)
    solver.getST().setType("sinvert")
    options = PETSc.Options()
    options["st_ksp_type"] = "preonly"
    options["st_pc_type"] = "cholesky"
    options["st_pc_factor_mat_solver_type"] = "mumps"
    options["st_mat_mumps_icntl_7"] = peers.AMD
    values = []
    vector = K.createVecRight()
    for target, count in slices:
        solver.setTarget(target if square.is_open else target**2)
        solver.setDimensions(count)
        solver.setFromOptions()
        solver.solve()
        values += [solver.getEigenpair(number, vector) for number in range(count)]
    solver.destroy()
    return np.array(values) if square.is_open else np.sqrt(values)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the best time of as many runs as take a few seconds, and the result."""
    times: list[float] = []
    while sum(times) < 3 and len(times) < 5:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def show(name: str, ours: float, theirs: float, found: np.ndarray, exact: np.ndarray) -> None:
    # The two measure the distance to a target differently, in ω or in its square.
    difference = np.median(np.abs(found[:, None] / exact - 1).min(axis=1))
    figures = f"{ours:.3g} s | {theirs:.3g} s | {ours / theirs:.2f} | {difference:.0e}"
    print(f"| {name} | {figures} |", flush=True)


def few(cells: int, kind: str) -> None:
    square = Square(cells, kind)
    ours, (found, _) = timed(lambda: slod.eigenmodes(square.a, square.omega, near=square.target))
    theirs, exact = timed(lambda: by_slepc(square, [(square.target, 5)]))
    name = f"5 modes, {kind}, {(cells + 1) ** 2:,} unknowns"
    show(name, ours, theirs, found, exact)


def many(cells: int, kind: str, count: int, numbers_of_slices: list[int]) -> None:
    """Take the band that has about so many modes, by Weyl's law."""
    square = Square(cells, kind)
    width = 2 * np.pi * count / (square.target * 9 / np.log(10))
    band = square.target - width / 2, square.target + width / 2
    ours, found = timed(lambda: slod.eigenmodes(square.a, square.omega, band)[0])
    results = []
    for number in numbers_of_slices:
        parts = np.array_split(found.real, number)
        slices = [(np.sqrt(np.mean(part[[0, -1]] ** 2)), len(part)) for part in parts]
        results.append((*timed(lambda slices=slices: by_slepc(square, slices)), number))
    theirs, exact, number = min(results, key=lambda result: result[0])
    name = f"{len(found)} modes, {kind}, {(cells + 1) ** 2:,} unknowns; {number} slices"
    show(name, ours, theirs, found, exact)


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--few", type=int, nargs="*", default=[32, 100, 316, 706], help="cells, for five modes")
    add("--many", type=int, nargs="*", default=[706], help="cells, for many modes")
    add("--count", type=int, default=100, help="how many those are; default: 100")
    add("--slices", type=int, nargs="+", default=[2, 4], help="the peer's; default: 2 and 4")
    args = parser.parse_args(argv)
    for kind in KINDS:
        square = Square(8, kind)
        slod.eigenmodes(square.a, square.omega, near=3.0)
        by_slepc(square, [(3.0, 2)])
    print("| Job | `eigenmodes` | SLEPc | Ratio | Median difference |")
    print("|---" * 5 + "|")
    for kind in KINDS:
        for cells in args.few:
            few(cells, kind)
    for kind in KINDS[:2]:
        for cells in args.many:
            many(cells, kind, args.count, args.slices)


if __name__ == "__main__":
    main()
