"""A port is held against the form, and S is a limit where a mode is at its cut-off."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from checks import grid, mesh_of
from dolfinx import fem
from launch import under_mpiexec

import slod_fenicsx as slod
from tests.ports.test_ports import LEFT, RIGHT, WALLS, Guide, rectangle

THROUGH = np.array([[0, 1], [1, 0]])


def ports_of(guide, kappa, A=1.0, modes=1):
    return [slod.Port(guide.V, guide.tags.find(tag), kappa, A, modes) for tag in (LEFT, RIGHT)]


def arguments(guide):
    return ufl.TrialFunction(guide.V), ufl.TestFunction(guide.V)


def lining(guide, marker):
    """Return the form of a guide with the impedance condition on some of its walls."""
    tags = slod.tag_boundary(guide.mesh, {WALLS: marker})
    return slod.helmholtz_form(guide.V, guide.kappa, A=guide.A, impedance=WALLS, facet_tags=tags)


def check_refusals(guide):
    lined = lining(guide, lambda x: (x[1] > 0.999) & (x[0] > 0.9))
    for a, ports, message in [
        (guide.a, ports_of(guide, guide.kappa, 1000), "port 0 .* its A is 0.001 times the port's"),
        (guide.a, ports_of(guide, 2.02), "port 0 .* its kappa² is 0.9803 times the port's"),
        (lined, guide.ports, "port 1 .* a term on a wall .* end the lining"),
    ]:
        with pytest.raises(ValueError, match=message):
            slod.scattering_matrix(a, ports)


def test_another_medium_and_a_lining_are_named():
    check_refusals(Guide(rectangle(2, 8, 4), 2.0))


def test_they_are_named_on_tetrahedra_too():
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 1, 1]], [6, 2, 2])
    check_refusals(Guide(mesh, 2.0))


def test_other_terms_are_named():
    guide = Guide(rectangle(2, 8, 4), 2.0)
    u, v = arguments(guide)
    middle = dolfinx.mesh.locate_entities(guide.mesh, 1, lambda x: np.isclose(x[1], 0.5))
    sheet = ufl.dS(1, subdomain_data=dolfinx.mesh.meshtags(guide.mesh, 1, middle, 1))
    for term, message in [
        (-0.3j * ufl.inner(u.dx(0), v) * ufl.dx, "mean flow"),
        (-0.3j * ufl.inner(ufl.avg(u), ufl.avg(v)) * sheet, "a term on a wall"),
    ]:
        with pytest.raises(ValueError, match=message):
            slod.scattering_matrix(guide.a + term, guide.ports)


def test_media_that_agree_on_average_are_refused():
    guide = Guide(rectangle(2, 8, 4), 2.0, index=lambda x: np.sqrt(1 + 0.5 * np.sign(x[1] - 0.5)))
    with pytest.raises(ValueError, match="another medium"):
        slod.scattering_matrix(guide.a, ports_of(guide, 2.0))


def test_each_value_of_a_sweep_is_checked():
    """The form has an absorption line at one value, of which the ports know nothing."""
    guide = Guide(rectangle(2, 8, 4), 1.0)
    values = np.linspace(1, 2, 41)
    line = 0.1j * ufl.exp(-(((guide.omega - values[13]) / 1e-3) ** 2))
    a = slod.helmholtz_form(guide.V, guide.kappa + line, impedance=False)
    with pytest.raises(ValueError, match=r"at omega = 1\.325, .* another medium"):
        slod.scattering_matrix(a, guide.ports, omega=guide.omega, values=values)
    assert guide.omega.value == 1


def test_a_slight_difference_counts_against_tol():
    guide = Guide(rectangle(2, 16, 8), 2.0, degree=3)
    ports = ports_of(guide, 2.0004)
    assert abs(slod.scattering_matrix(guide.a, ports) - np.exp(4j) * THROUGH).max() < 1e-3
    with pytest.warns(slod.AccuracyWarning, match="differs a little .* by 1.0e-04"):
        slod.scattering_matrix(guide.a, ports, tol=1e-5)


def test_the_same_medium_may_be_written_in_any_way():
    """The form has a lumped mass, a penalty, subdomains, and a lining from the second cell on."""
    guide = Guide(rectangle(2, 8, 4), 2.0)
    mesh = guide.mesh
    u, v = arguments(guide)
    cells = np.arange(32, dtype=np.int32)
    dx = ufl.Measure("dx", subdomain_data=dolfinx.mesh.meshtags(mesh, 2, cells, cells % 2))
    lumped = {"quadrature_rule": "GLL", "quadrature_degree": 1}
    jumps = [ufl.jump(ufl.grad(w), ufl.FacetNormal(mesh)) for w in (u, v)]
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx((0, 1)) - ufl.inner(4 * u, v) * dx(metadata=lumped)
    a += ufl.inner(0.01 * ufl.avg(ufl.CellDiameter(mesh)) * jumps[0], jumps[1]) * ufl.dS
    assert abs(slod.scattering_matrix(a, guide.ports) - np.exp(4j) * THROUGH).max() < 0.1
    lined = lining(guide, lambda x: (x[1] > 0.999) & (abs(x[0] - 1) < 0.8))
    assert abs(slod.scattering_matrix(lined, guide.ports)[1, 0]) < 0.7


def test_a_graded_medium_need_agree_only_on_the_port():
    guide = Guide(rectangle(2, 8, 4), 2.0)
    kappa = 2 + ufl.SpatialCoordinate(guide.mesh)[0]
    element = basix.ufl.quadrature_element("quadrilateral", degree=4)
    at_points = fem.Function(fem.functionspace(guide.mesh, element))
    at_points.interpolate(lambda x: 2 + x[0])
    ports = [ports_of(guide, 2.0)[0], ports_of(guide, 4.0)[1]]
    forms = (slod.helmholtz_form(guide.V, each, impedance=False) for each in (kappa, at_points))
    S, by_points = (slod.scattering_matrix(a, ports) for a in forms)
    assert abs(S - by_points).max() < 1e-9
    assert abs(S[1, 0]) > 0.98


def test_a_pml_may_cross_a_port_where_the_mode_has_died_out():
    def index(x):
        return np.where(abs(x[1] - 0.5) < 0.1, 3, 1)

    guide = Guide(rectangle(0.5, 30, 40), 6.0, soft=True, index=index)
    a = slod.helmholtz_form(guide.V, guide.kappa, pml=slod.PML(0.15, sides=("y-", "y+")))
    assert abs(slod.scattering_matrix(a, guide.ports, guide.bcs) - guide.S()).max() < 1e-3
    with pytest.raises(ValueError, match=r"Mode 2 of port 0 .* as in a PML"):
        slod.scattering_matrix(a, ports_of(guide, guide.kappa, modes=3), guide.bcs)
    closed = slod.helmholtz_form(guide.V, guide.kappa, pml=slod.PML(0.15, sides="x+"))
    with pytest.raises(ValueError, match=r"Mode 0 of port 1 .* PML off the port's side"):
        slod.scattering_matrix(closed, guide.ports, guide.bcs)


@pytest.mark.slow
def test_at_zero_a_step_and_a_lining_divide_the_wave_as_admittances_do():
    """The pipes have heights of 1 and 0.5, and indices of 1 and 3. A length of 0.5 is lined."""
    points, cells = grid(8)
    middles = points[cells].mean(axis=1)
    mesh = mesh_of(points, cells[(middles[:, 0] < 0.75) | (middles[:, 1] < 0.5)])
    guide = Guide(mesh, 0.0, index=lambda x: np.where(x[0] < 0.75, 1, 3))
    a = lining(guide, lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.5) < 0.26))
    roots = np.sqrt([1, 0.5 * 3])
    exact = 2 * np.outer(roots, roots) / (1 + 0.5 * 3 + 0.5) - np.eye(2)
    S = slod.scattering_matrix(a, guide.ports, omega=guide.omega, values=[0, 1e-7])
    assert abs(S - exact).max() < 1e-5
    assert abs(slod.scattering_matrix(a, guide.ports) - exact).max() < 1e-5
    with pytest.raises(ValueError, match="kappa is zero on the ports"):
        slod.scattering_matrix(slod.helmholtz_form(guide.V, 0, impedance=False), ports_of(guide, 0))


def test_at_a_cut_off_a_straight_guide_transmits_and_an_obstacle_reflects():
    def obstacle(x):
        return np.where((abs(x[0] - 1) < 0.25) & (x[1] < 0.5), 1.5, 1)

    # This is the first cut-off of linear elements on four cells.
    cut_off = 4 * np.sqrt(6 * (1 - np.cos(np.pi / 4)) / (2 + np.cos(np.pi / 4)))
    S = Guide(rectangle(2, 16, 4), 1.0, modes=2).S(cut_off)
    assert abs(S[1::2, 1::2] - THROUGH).max() < 1e-4
    guide = Guide(rectangle(2, 16, 4), 1.0, modes=2, index=obstacle)
    S = guide.S(cut_off)
    assert abs(S[1::2] + np.eye(4)[1::2]).max() < 1e-3
    assert abs(S[::2, ::2] - guide.exact(cut_off - 1e-10)[::2, ::2]).max() < 1e-3


@pytest.mark.mpi
def test_two_ranks_agree():
    run = under_mpiexec(2, "-m", "mpi4py", __file__, limit=120)
    assert run.returncode == 0, run.stderr


if __name__ == "__main__":
    duct = Guide(rectangle(2, 8, 4), 2.0)
    check_refusals(duct)
    assert abs(duct.S(0.0) - THROUGH).max() < 1e-5
