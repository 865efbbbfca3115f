"""A report and a plot in Jupyter, on a real kernel."""

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("pyvista")

SET_UP = """
from mpi4py import MPI
import dolfinx
import slod_fenicsx as slod

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
kappa = dolfinx.fem.Constant(mesh, 8 + 0j)
a = slod.helmholtz_form(V, kappa)
solver = slod.Solver(a, patches="tiles")
u = solver.solve(slod.PointSource((0.5, 0.5)))
"""
#: In the order in which they run. The first comes before anything has imported pyplot.
PLOTS = [
    "slod.plot_field(u, 'u.png')",
    "slod.plot_field(u)",
    "figure = slod.plot_field(u)",
    "slod.plot_field(u, 'u.png', part='abs')",
]
REPORTS = ["solver.report", "slod.Sweep(a, kappa, (7, 8), [[0.5, 0.5]], [[0.2, 0.2]]).report"]


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    """For the code of each cell, all that it displays."""
    cells = [nbformat.v4.new_code_cell(code) for code in (SET_UP, *PLOTS, *REPORTS)]
    notebook = nbformat.v4.new_notebook(cells=cells)
    nbclient.execute(notebook, cwd=str(tmp_path_factory.mktemp("notebook")), timeout=300)
    printed = "".join(out.get("text", "") for out in cells[0].outputs)
    assert "TqdmWarning" not in printed, "the solver needs no widgets"
    return {cell.source: [out.data for out in cell.outputs if "data" in out] for cell in cells}


@pytest.mark.slow
@pytest.mark.parametrize("code", PLOTS)
def test_a_plot_shows_once(shown, code):
    (data,) = shown[code]
    assert len(data["image/png"]) > 10_000


@pytest.mark.parametrize("code", REPORTS)
def test_a_report_shows_as_a_table(shown, code):
    (data,) = shown[code]
    assert data["text/html"].count("<tr>") == len(data["text/plain"].splitlines()) - 2
    assert "1,089" in data["text/html"]
