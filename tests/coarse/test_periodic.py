"""Periodic meshes and Bloch conditions, on the grating of the guide.

`test_docs.py` runs that guide on two ranks too, with its energy balance.
"""

from fixtures import cases

import numpy as np
import pytest
import ufl
from checks import distance, misfit
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx.support.cells import has_seam
from slod_fenicsx.view.output import vtk_piece
from tests.examples.test_docs import ROOT, run_page

GUIDE = ROOT / "docs" / "howto" / "periodic.md"


@pytest.fixture(scope="module")
def guide():
    return run_page(GUIDE)


@pytest.fixture
def ring(guide):
    return guide["periodic_rectangle"](guide["mesh"].comm, 1.0, np.linspace(0, 1, 49), 48)


@pytest.mark.slow
def test_the_grating_conserves_energy_and_agrees_with_dolfinx(guide):
    report = guide["solver"].report
    assert report.patches == "tiles"
    assert not report.symmetric
    assert report.patches_solved > 4
    assert abs(guide["shares"].sum() - 1) < 1e-3
    assert guide["shares"].max() < 0.9, "the grating diffracts"
    V = guide["V"]
    fine = cases.Case(V, guide["a"], guide["kappa"], bcs=[slod.dirichlet_bc(V)])
    assert 0 < distance(guide["scattered"], fine.reference(guide["L"])) < 1e-3


@pytest.mark.slow
def test_a_flat_plate_reflects_as_airy_says(guide):
    eps, kappa, alpha = guide["eps"], guide["kappa"], guide["alpha"]
    grating = eps.x.array.copy()
    eps.interpolate(lambda x: np.where(abs(x[1]) < 0.5, 2.25, 1.0))
    reflected = guide["solver"].survey([guide["L"]], guide["receivers"]).reshape(2, -1)[0]
    eps.x.array[:] = grating
    outside, inside = np.sqrt(np.array([1, 2.25]) * kappa**2 - alpha**2)
    fresnel = (outside - inside) / (outside + inside)
    round_trip = np.exp(2j * inside)
    exact = abs(fresnel * (1 - round_trip) / (1 - fresnel**2 * round_trip))
    assert exact > 0.05
    assert np.allclose(abs(reflected), exact * (guide["orders"] == 0), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "cells"])
def test_a_survey_does_not_see_the_seam(ring, patches, tmp_path):
    """In a uniform medium, a shift along x moves the points across the seam and changes nothing."""
    a = slod.helmholtz_form(fem.functionspace(ring, ("Lagrange", 1)), 12.0)
    solver = slod.Solver(a, slod.CoarseMesh.boxes(ring, 1 / 16), patches=patches)
    assert solver.report.patches == patches
    points = np.array([[0.49, 0.4], [0.5, 0.7], [0.52, 0.2], [0.9, 0.5]])
    shifted = (points + np.array([0.5, 0])) % 1
    exact = slod.Solver(a, patches="whole").survey(points, points)
    assert misfit(solver.survey(shifted, shifted), exact) < 1e-3
    solver.save(tmp_path / "basis.npz")
    assert (
        misfit(slod.Solver.load(tmp_path / "basis.npz", a).survey(shifted, shifted), exact) < 1e-3
    )


def test_a_sweep_over_the_bloch_wavenumber(ring):
    V = fem.functionspace(ring, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    alpha = fem.Constant(ring, 1 + 0j)
    shift = 1j * alpha * (ufl.inner(u, v.dx(0)) - ufl.inner(u.dx(0), v))
    a = slod.helmholtz_form(V, 10.0) + (shift + alpha * alpha * ufl.inner(u, v)) * ufl.dx
    points = [[0.01, 0.4], [0.98, 0.7]]
    sweep = slod.Sweep(a, alpha, (0, 2), points, points, patches="tiles")
    assert sweep.report.patches == "tiles"
    alpha.value = 1.3
    assert misfit(sweep(1.3), slod.Solver(a, patches="whole").survey(points, points)) < 1e-3


def test_cells_at_the_seam_are_drawn_in_their_place(ring):
    assert has_seam(ring)
    assert not has_seam(cases.unit_box(4))
    u = fem.Function(fem.functionspace(ring, ("Lagrange", 2)))
    u.interpolate(lambda x: np.sin(2 * np.pi * x[0]))
    piece = vtk_piece(u)
    assert np.ptp(piece.points[piece.cells, 0], axis=1).max() == pytest.approx(1 / 48)
    assert np.allclose(piece.values, np.sin(2 * np.pi * piece.points[:, 0]))


def test_the_submesh_route_refuses_a_seam(ring):
    a = slod.helmholtz_form(fem.functionspace(ring, ("Lagrange", 1)), 12.0)
    with pytest.raises(ValueError, match="seam of a periodic mesh"):
        slod.Solver(a, local_solver="submesh")
