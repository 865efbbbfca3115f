"""Set `tol` and the error estimate beside true errors, on seven media.

The true error is the largest over f ≡ 1, a random piecewise constant f, and sources on single
coarse cells: 24 at random and the 8 where the report suspects most. Point sources, whose error
also depends on the source correction, have a column of their own.
"""

import argparse
from pathlib import Path

import numpy as np
import peers
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from problems import cases

import slod_fenicsx as slod


def media(velocity: Path | None) -> dict:
    """Return a function that makes each case, and its H."""
    speed = cases.layered_model() if velocity is None else cases.read_model(velocity)
    return {
        "uniform": (lambda: cases.impedance(cases.unit_box(128), 32.0), 2**-5),
        "PML": (lambda: cases.pml(cases.unit_box(128), 32.0, 2**-3), 2**-5),
        "inclusions-4": (lambda: cases.inclusions(cases.unit_box(256), 2**-4), 2**-6),
        "inclusions-5": (lambda: cases.inclusions(cases.unit_box(256), 2**-5), 2**-6),
        "rough": (lambda: cases.rough(cases.unit_box(128)), 2**-5),
        "channels": (lambda: cases.channels(cases.unit_box(128)), 2**-5),
        "layered" if velocity is None else "Marmousi": (
            lambda: cases.seismic(speed[240:288, 16:64]),
            40,
        ),
    }


class Truth:
    """Measures true errors against the direct solver."""

    def __init__(self, case: cases.Case, coarse: slod.CoarseMesh) -> None:
        self.V, self.coarse = case.V, coarse
        self.peer = peers.Mumps(fem.form(case.a), case.bcs)
        u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
        norm = case.A * ufl.inner(ufl.grad(u), ufl.grad(v)) + case.kappa**2 * ufl.inner(u, v)
        self.gram = fem.assemble_matrix(fem.form(norm * (case.dx or ufl.dx))).to_scipy().copy()
        self.fixed = np.concatenate([[], *(bc.dof_indices()[0] for bc in case.bcs)]).astype(int)

    def source(self, values: np.ndarray) -> la.Vector:
        f = self.coarse.function(values)
        return fem.assemble_vector(fem.form(ufl.inner(f, ufl.TestFunction(self.V)) * ufl.dx))

    def errors(self, solver: slod.Solver, loads: list[la.Vector], correct: bool) -> np.ndarray:
        b = np.column_stack([load.array for load in loads])
        b[self.fixed] = 0
        exact = self.peer.solve(sp.csc_array(b))
        e = np.column_stack([u.x.array for u in solver.solve_many(loads, correct)]) - exact
        squares = [np.sum(x.conj() * (self.gram @ x), axis=0).real for x in (e, exact)]
        return np.sqrt(squares[0] / squares[1])


def calibrate(name: str, case: cases.Case, H: float, tolerances: list[float]) -> None:
    coarse = slod.CoarseMesh.boxes(case.mesh, H)
    truth, rng, n = Truth(case, coarse), np.random.default_rng(7), coarse.num_cells
    inside = np.arange(n)  # The coarse cells of the physical domain.
    if case.dx is not None:
        inside = np.unique(coarse.labels[case.dx.subdomain_data().indices])
    points = rng.uniform(
        coarse.centres[inside].min(axis=0), coarse.centres[inside].max(axis=0), (16, 2)
    )
    for tol in tolerances:
        try:
            solver = slod.Solver(case.a, coarse, case.bcs, tol=tol)
        except slod.ConvergenceError as error:
            print(f"| {name} | {tol:.0e} | {str(error).partition('. ')[0]} | | | | | |", flush=True)
            continue
        report = solver.report
        cells = [*rng.choice(inside, 24), *inside[np.argsort(report.local_error[inside])[-8:]]]
        sources = [
            np.ones(n),
            rng.standard_normal(n) * np.isin(np.arange(n), inside),
            *(np.arange(n) == cell for cell in cells),
        ]
        errors = truth.errors(solver, [truth.source(f) for f in sources], False)
        pointwise = truth.errors(
            solver, [slod.PointSource(p).assemble(case.V) for p in points], True
        )
        low, high = report.oversampling.min(), report.oversampling.max()
        orders = f"{low}–{high}, mean {report.oversampling.mean():.2f}" if low < high else low
        figures = (report.error_estimate, errors.max(), errors[0], pointwise.max())
        print(
            f"| {name} | {tol:.0e} | {orders} | "
            f"{report.coarse_unknowns / n:.2f} | {' | '.join(f'{e:.1e}' for e in figures)} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the media to run; by default all")
    parser.add_argument("--velocity", type=Path, help="the Marmousi speed file")
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
    args = parser.parse_args()
    print("| Medium | `tol` | ℓ | Unknowns per cell | Estimate | True error | f ≡ 1 | Points |")
    print("|---" * 8 + "|")
    for name, (make, H) in media(args.velocity).items():
        if name in args.names or not args.names:
            calibrate(name, make(), H, args.tol)


if __name__ == "__main__":
    main()
