"""Scattering matrices against exact ones, and against the exact condition on the same mesh."""

from unittest import mock

from mpi4py import MPI

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from checks import grid, mesh_of
from dolfinx import fem
from dolfinx.mesh import CellType

import slod_fenicsx as slod
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.engines.closed import Closed
from slod_fenicsx.engines.direct import Exact
from slod_fenicsx.ports import ends
from slod_fenicsx.slod.band.segments import Builder

LEFT, RIGHT, WALLS = 1, 2, 3
ROUTES = ("tiles", "whole")


class Guide:
    """A guide along x, with a port at each end. `index` and `A` are functions of points."""

    def __init__(self, mesh, kappa, *, degree=1, soft=False, modes=1, index=None, A=None):
        self.mesh = mesh
        self.V = V = fem.functionspace(mesh, ("Lagrange", degree))
        self.omega = fem.Constant(mesh, complex(kappa))
        self.kappa = self.omega * cases.cellwise(mesh, index or (lambda x: 1 + 0 * x[0]))
        self.A = cases.cellwise(mesh, A or (lambda x: 1 + 0 * x[0]))
        self.length = mesh.comm.allreduce(mesh.geometry.x[:, 0].max(initial=0), op=MPI.MAX)
        markers = {
            WALLS: lambda x: x[0] > -1,
            LEFT: lambda x: x[0] < 1e-9,
            RIGHT: lambda x: x[0] > self.length - 1e-9,
        }
        self.tags = tags = slod.tag_boundary(mesh, markers)
        self.a = slod.helmholtz_form(V, self.kappa, A=self.A, impedance=False)
        self.bcs = [slod.dirichlet_bc(V, facet_tags=tags, tags=WALLS)] if soft else []
        self.ports = [slod.Port(V, tags.find(t), self.kappa, self.A, modes) for t in (LEFT, RIGHT)]

    def S(self, values=None, **options):
        sweep = {} if values is None else {"omega": self.omega, "values": values}
        return slod.scattering_matrix(self.a, self.ports, self.bcs, **sweep, **options)

    def exact(self, value):
        """Return S for the dense condition of all modes of the mesh. Their signs are arbitrary."""
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        fine = FineSweep(self.a, self.omega, self.bcs)
        matrix = fine.free_matrix(value)
        across = sum(ufl.inner(self.A * u.dx(i), v.dx(i)) for i in range(1, self.mesh.geometry.dim))
        forms = ufl.inner(self.kappa * self.kappa * u, v) - across, ufl.inner(self.A * u, v)
        outlets = []
        for tag, port in zip((LEFT, RIGHT), self.ports, strict=True):
            ds = ufl.Measure("ds", self.mesh, tag, subdomain_data=self.tags)
            zero = ufl.inner((0 * self.omega + 1e-300) * u, v) * ufl.dx
            K, M = (
                FineSweep(f * ds + zero, self.omega, self.bcs).free_matrix(value) for f in forms
            )
            rows = np.flatnonzero(M.diagonal().real > 1e-12)
            K, M = K[rows][:, rows].toarray(), M[rows][:, rows].toarray()
            squares, modes = scipy.linalg.eig(K, M) if K.imag.any() else scipy.linalg.eigh(K, M)
            order = np.argsort(-squares.real)
            modes = modes[:, order] / np.sqrt(np.diag(modes.T @ M @ modes))[order]
            beta = np.sqrt(squares[order] + 0j)
            beta = np.where(beta.real + beta.imag < 0, -beta, beta)
            loads = sp.eye_array(matrix.shape[0], format="csc")[:, rows] @ sp.csc_array(M @ modes)
            matrix = matrix - loads @ sp.diags_array(1j * beta) @ loads.T
            weights = np.sqrt(beta) * (squares[order].real > 0)
            outlets.append((loads.toarray() * weights)[:, : port.modes])
        outlet = np.hstack(outlets)
        fields = scipy.sparse.linalg.splu(sp.csc_array(matrix)).solve(-2j * outlet)
        return outlet.T @ fields - np.diag(outlet.any(axis=0))


def rectangle(length, nx, ny, cell=CellType.quadrilateral):
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, 1]], [nx, ny], cell)


def rough(x):
    """A scatterer that comes up to two cells from the ports."""
    inside = (x[0] > 0.05) & (x[0] < 2.95)
    return 1 + 0.3 * inside * np.sin(9 * x[0] + 5 * x[1] ** 2) * np.cos(7 * x[1] + 3 * x[2])


def distance_up_to_signs(S, exact):
    """Return the largest difference, with the signs of the modes taken from the first column."""
    signs = np.where((S[:, 0] * exact[:, 0].conj()).real < 0, -1, 1)
    return abs(S * np.outer(signs, signs) - exact).max()


@pytest.fixture
def nodes(monkeypatch):
    """Count the nodes that sweeps build."""
    built = []
    original = Builder._node
    monkeypatch.setattr(Builder, "_node", lambda *a, **k: built.append(1) or original(*a, **k))
    return built


@pytest.fixture
def tiles_used(monkeypatch):
    """Collect the number of tiles of each engine that is built; zero on the direct route."""
    counts = []
    refine = PerValue.refine

    def counting(route, *arguments):
        served = refine(route, *arguments)
        counts.append(0 if route.is_exact else len(route.engine.operator.basis.supports))
        return served

    monkeypatch.setattr(PerValue, "refine", counting)
    return counts


@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize("soft", [False, True])
def test_a_straight_guide_only_delays(soft, patches):
    guide = Guide(rectangle(3, 48, 16), 8.0, degree=3, soft=soft, modes=4)
    beta = np.sqrt(64 - (np.pi * (np.arange(4) + soft)) ** 2 + 0j)
    delay = np.diag(np.exp(3j * beta) * (beta.imag == 0))
    S = guide.S(patches=patches)
    assert abs(S - np.block([[0 * delay, delay], [delay, 0 * delay]])).max() < 1e-4
    assert not S[3].any()
    assert not S[:, 3].any()


@pytest.mark.slow
def test_a_square_duct_has_the_same_degenerate_modes_at_both_ends(tiles_used):
    box = [[0, 0, 0], [3, 1, 1]]
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, box, [12, 4, 4], CellType.hexahedron)
    guide = Guide(mesh, 4.0, degree=3, modes=4)
    beta = np.sqrt(16 - np.pi**2 * np.array([0, 1, 1, 2]) + 0j)
    delay = np.diag(np.exp(3j * beta) * (beta.imag == 0))
    exact = np.block([[0 * delay, delay], [delay, 0 * delay]])
    for patches in ROUTES:
        S = guide.S(patches=patches, coarse=slod.CoarseMesh.boxes(mesh, 0.25))
        assert abs(S - exact).max() < 1e-3
    assert tiles_used == [3, 0]


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize("soft", [False, True])
def test_a_rough_duct_across_its_cut_offs(soft, patches, nodes):
    guide = Guide(rectangle(3, 120, 40), 1.0, soft=soft, modes=4, index=rough, A=rough)
    values = np.append(np.linspace(5, 11, 25), [2 * np.pi + 0.004, 2 * np.pi + 0.009])
    matrices = guide.S(values, patches=patches)
    assert bool(nodes) == (patches == "tiles")
    assert guide.omega.value == 1
    for value, S in zip(values, matrices, strict=True):
        assert distance_up_to_signs(S, guide.exact(value)) < 1e-3
        travels = S.any(axis=0)
        assert abs(S - S.T).max() < 1e-4
        assert abs(S.conj().T @ S - np.diag(travels)).max() < 1e-3
    assert matrices[0].any(axis=0).sum() < matrices[24].any(axis=0).sum()


@pytest.mark.slow
def test_more_evanescent_modes_rebuild_no_nodes():
    """The rough medium reaches the ports, so the first modes are too few."""
    guide = Guide(rectangle(3, 120, 40), 7.0, modes=3, index=rough, A=rough)
    values = np.linspace(7, 7.2, 40)
    with (
        mock.patch.object(
            Builder, "__init__", autospec=True, side_effect=Builder.__init__
        ) as sweeps,
        mock.patch.object(ends, "PortBasis", wraps=ends.PortBasis) as bases,
    ):
        S = guide.S(values, patches="tiles", tol=1e-6)
    assert (sweeps.call_count, bases.call_count > 2) == (1, True)
    assert distance_up_to_signs(S[11], guide.exact(values[11])) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("flow", [0, 2])
def test_by_default_few_values_are_factored_with_the_exact_condition(flow):
    guide = Guide(rectangle(3, 120, 40), 7.0, soft=True, modes=2, index=rough, A=rough)
    if flow:
        in_middle = cases.cellwise(guide.mesh, lambda x: flow * (abs(x[0] - 1.5) < 0.5))
        u, v = ufl.TrialFunction(guide.V), ufl.TestFunction(guide.V)
        guide.a += ufl.inner(in_middle * u.dx(0), v) * ufl.dx
    values = np.linspace(6, 7, 60)
    with mock.patch.object(Exact, "build", autospec=True, side_effect=Exact.build) as build:
        S = guide.S(values)
    assert {type(call.args[0]) for call in build.call_args_list} == {Closed}
    assert build.call_count < 20
    exact = guide.S(values[::13], patches="whole", tol=1e-6)
    assert abs(S[::13] - exact).max() < 1e-3
    assert (abs(exact - exact.swapaxes(1, 2)).max() > 0.1) == bool(flow)


def test_a_small_tol_takes_more_modes():
    guide = Guide(rectangle(3, 120, 40), 7.0, modes=3, index=rough, A=rough)
    assert distance_up_to_signs(guide.S(tol=1e-7, patches="tiles"), guide.exact(7.0)) < 1e-7


@pytest.mark.slow
def test_a_duct_of_tetrahedra_with_a_round_cross_section(tiles_used):
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, -1, -1], [3, 1, 1]], [18, 22, 22])
    y, z = mesh.geometry.x[:, 1:].T.copy()
    mesh.geometry.x[:, 1:] = np.transpose(
        [0.6 * y * np.sqrt(1 - z**2 / 3), 0.5 * z * np.sqrt(1 - y**2 / 3)]
    )
    guide = Guide(mesh, 4.5, modes=3, index=rough)
    exact = guide.exact(4.5)
    for patches in ROUTES:
        S = guide.S(patches=patches, coarse=slod.CoarseMesh.boxes(mesh, 0.25))
        assert distance_up_to_signs(S, exact) < 1e-3
    assert tiles_used == [3, 0]


@pytest.mark.slow
@pytest.mark.parametrize("polarisation", ["TE", "TM", "lossy"])
def test_a_slab_guide_with_a_notch(polarisation, nodes):
    def eps(x):
        is_cut = (abs(x[0] - 1.5) < 0.1) & (x[1] > 0.5)
        return np.where(
            (abs(x[1] - 0.5) < 0.125) & ~is_cut, 6 + 0.1j * (polarisation == "lossy"), 1
        )

    medium = (
        {"A": lambda x: 1 / eps(x)} if polarisation == "TM" else {"index": lambda x: eps(x) ** 0.5}
    )
    guide = Guide(rectangle(3, 144, 48), 1.0, soft=True, modes=2, **medium)
    values = np.linspace(6, 9, 16)
    matrices = guide.S(values, patches="tiles")
    assert nodes
    for value, S in list(zip(values, matrices, strict=True))[::4]:
        assert distance_up_to_signs(S, guide.exact(value)) < 1e-3


def chamber_by_mode_matching(kappa, pipe, length, count=60):
    """Return the reflection and the transmission of a chamber of height one between two pipes."""
    n, m = np.arange(round(count * pipe)), np.arange(count)
    norms = np.sqrt(np.where(n, 2, 1) / pipe)[:, None] * np.sqrt(np.where(m, 2, 1))
    overlaps = norms * pipe / 2 * (np.sinc(n[:, None] - m * pipe) + np.sinc(n[:, None] + m * pipe))
    in_pipe = np.sqrt(kappa**2 - (np.pi * n / pipe) ** 2 + 0j)
    in_chamber = np.sqrt(kappa**2 - (np.pi * m) ** 2 + 0j)
    reflections = []
    # The even and the odd field each meet one step, backed by a hard or a soft wall.
    for sign in (1, -1):
        echo = sign * np.exp(1j * in_chamber * length)
        impedance = overlaps * ((1 + echo) / (in_chamber * (1 - echo))) @ overlaps.T * in_pipe
        identity = np.eye(len(n))
        reflections.append(np.linalg.solve(impedance + identity, impedance - identity)[0, 0])
    return np.mean(reflections), (reflections[0] - reflections[1]) / 2


@pytest.mark.slow
def test_an_expansion_chamber_is_that_of_mode_matching():
    """The ports lie a tenth of the height from the steps, well within their near fields."""
    points, cells = grid(80)
    middles = points[cells].mean(axis=1)
    is_air = (abs(middles[:, 0] - 0.5) < 0.4) | (middles[:, 1] < 0.25)
    guide = Guide(mesh_of(points, cells[is_air]), 1.0, degree=3)
    values = np.linspace(0.5, 6, 12)
    for value, S in zip(values, guide.S(values), strict=True):
        r, t = chamber_by_mode_matching(value, 0.25, 0.8, 400)
        assert abs(S - np.exp(0.2j * value) * np.array([[r, t], [t, r]])).max() < 2e-3


def test_a_guide_may_point_anywhere_and_its_medium_be_a_tensor():
    guide = Guide(rectangle(2, 24, 12), 4.0, degree=3)
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    guide.mesh.geometry.x[:, :2] = guide.mesh.geometry.x[:, :2] @ turn.T
    A = turn * [4, 0.5] @ turn.T
    ports = [slod.Port(guide.V, guide.tags.find(tag), 4.0, A) for tag in (LEFT, RIGHT)]
    S = slod.scattering_matrix(slod.helmholtz_form(guide.V, 4.0, A=A, impedance=False), ports)
    assert abs(S - np.exp(4j) * np.array([[0, 1], [1, 0]])).max() < 1e-4
    with pytest.raises(ValueError, match="A couples the normal"):
        slod.Port(guide.V, guide.tags.find(LEFT), 4.0, np.diag([4, 0.5]))


def test_few_values_in_any_order_and_a_band_from_zero():
    guide = Guide(rectangle(2, 16, 8), 1.0, degree=3)
    for values in ([2.0, 1.0, 2.0], np.linspace(3, 0, 10), 1.5):
        transmitted = guide.S(values)[..., 1, 0]
        assert np.allclose(transmitted, np.exp(2j * np.array(values)), atol=1e-6)


def test_other_spaces_and_facets_are_refused_by_name():
    guide = Guide(rectangle(2, 8, 4), 1.0)
    mesh, tags = guide.mesh, guide.tags
    for element, name in [
        (("Lagrange", 1, (2,)), "a vector-valued space"),
        (("N1curl", 1), "a Nédélec space"),
        (("DG", 1), "a discontinuous space"),
    ]:
        with pytest.raises(ValueError, match=f"and not {name}"):
            slod.Port(fem.functionspace(mesh, element), tags.find(LEFT), 1.0)
    inner = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 1))
    for facets, error, message in [
        (tags.indices, ValueError, "not flat"),
        (np.append(tags.find(LEFT), tags.find(RIGHT)), ValueError, "not flat"),
        (inner, ValueError, "inside the mesh"),
        (tags.find(9), ValueError, "no facets"),
        ([10**6], ValueError, "must lie from 0"),
        (LEFT, TypeError, "array of facet indices"),
    ]:
        with pytest.raises(error, match=message):
            slod.Port(guide.V, facets, 1.0)
    with pytest.raises(ValueError, match="modes must be at least 1"):
        slod.Port(guide.V, tags.find(LEFT), 1.0, modes=0)


def test_what_would_give_a_wrong_matrix_is_refused():
    guide = Guide(rectangle(2, 8, 4), 1.0)
    V, tags, ports = guide.V, guide.tags, guide.ports
    driven = slod.dirichlet_bc(V, 1.0, facet_tags=tags, tags=WALLS)
    sweep = {"omega": guide.omega, "values": [1, 2]}
    for changes, error, message in [
        ({"a": slod.helmholtz_form(V, guide.kappa)}, ValueError, "term on the facets of port 0"),
        ({"a": fem.form(guide.a)}, TypeError, "as it was written"),
        ({"bcs": [slod.dirichlet_bc(V)]}, ValueError, "closes port 0"),
        ({"bcs": [driven]}, ValueError, "values other than zero"),
        ({"ports": ports[0]}, TypeError, "list of at least one Port"),
        ({"ports": [ports[0], ports[0]]}, ValueError, "share facets"),
        ({"ports": [slod.Port(V, tags.find(LEFT), 1.0, modes=6)]}, ValueError, "too few for 6"),
        ({"ports": [slod.Port(V, tags.find(LEFT), 1.0)]} | sweep, ValueError, "kappa and A do not"),
        ({"omega": guide.omega}, TypeError, "both omega and its values"),
        (sweep | {"values": []}, ValueError, "values is empty"),
        (sweep | {"omega": 2.0}, TypeError, "omega must be a dolfinx.fem.Constant"),
        (sweep | {"omega": fem.Constant(V.mesh, 1j)}, ValueError, "does not hold omega"),
    ]:
        with pytest.raises(error, match=message):
            slod.scattering_matrix(**{"a": guide.a, "ports": ports} | changes)
        assert guide.omega.value == 1


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_scikit_rf_reads_the_conjugate(count, tmp_path):
    skrf = pytest.importorskip("skrf")
    hertz = np.array([440.0, 20.5, 3.123456789e9])
    S = np.random.default_rng(0).normal(size=(3, count, count, 2)) @ [1, 1j]
    path = tmp_path / "new" / f"network.s{count}p"
    slod.write_touchstone(path, hertz, S)
    network = skrf.Network(path)
    assert np.allclose(network.f, np.sort(hertz), rtol=1e-14)
    assert np.allclose(network.s, S[np.argsort(hertz)].conj(), rtol=1e-14)


def test_a_delay_comes_out_as_a_delay(tmp_path):
    skrf = pytest.importorskip("skrf")
    guide = Guide(rectangle(2, 16, 4), 1.0, degree=3)
    speed, hertz = 340.0, np.linspace(20, 150, 14)
    slod.write_touchstone(tmp_path / "pipe.s2p", hertz, guide.S(2 * np.pi * hertz / speed))
    delays = skrf.Network(tmp_path / "pipe.s2p").s21.group_delay.real
    assert np.allclose(delays, 2 / speed, rtol=1e-3)


def test_bad_touchstone_input_writes_nothing(tmp_path):
    S = np.ones((2, 2, 2))
    for name, hertz, matrices, message in [
        ("a.s3p", [1, 2], S, r"must end in \.s2p"),
        ("a.s2p", [1, 2, 3], S, r"shape \(f, n, n\)"),
        ("a.s2p", [1, 1], S, "distinct real frequencies"),
        ("a.s2p", [1, 2], np.nan * S, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            slod.write_touchstone(tmp_path / name, hertz, matrices)
    assert not list(tmp_path.iterdir())
