"""Bad input raises at once, and names the cause."""

import itertools
import subprocess
import sys
import tracemalloc

from mpi4py import MPI

from fixtures import cases

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from checks import Direct, box_labels, distance, localization_error, medium, midpoints
from dolfinx import fem
from ufl import dx, grad, inner

import slod_fenicsx as slod

REAL_PETSC = (
    "import numpy; from unittest.mock import Mock; "
    "sys.modules['dolfinx'] = Mock(__version__='0.11.0'); "
    "sys.modules['petsc4py'] = Mock(PETSc=Mock(ScalarType=numpy.float64))"
)


@pytest.fixture(scope="module")
def case():
    return medium(cases.unit_box(16), 4)


@pytest.fixture(scope="module")
def other():
    """The same problem on another mesh, so that no size gives it away."""
    return medium(cases.unit_box(16), 4)


@pytest.fixture(scope="module")
def solver(case):
    return case.solver(0.25, patches="tiles")


NO_DOLFINX = "sys.modules['dolfinx'] = None"
OLD_DOLFINX = "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.9.0'"


@pytest.mark.parametrize(
    ("mock", "present", "cause", "cure"),
    [
        (NO_DOLFINX, None, "needs DOLFINx", "With Python 3.12 or later on Linux, run `pip install"),
        (NO_DOLFINX, "conda-meta", "needs DOLFINx", "Run `conda env create"),
        ("sys.modules['mpi4py'] = None", None, "needs DOLFINx", "Load or build"),
        (REAL_PETSC, None, "real float64", "Load or build"),
        (REAL_PETSC, "conda-meta", "real float64", "Run `conda env create"),
        (REAL_PETSC, "dolfinx-complex-mode", "real float64", "Run `source dolfinx-complex-mode`"),
        (OLD_DOLFINX, "dolfinx-complex-mode", "found 0.9.0", "Load or build"),
    ],
)
def test_import_leads_with_the_cure_that_fits(mock, present, cause, cure, tmp_path):
    if present == "conda-meta":
        (tmp_path / present).mkdir()
    elif present:
        (tmp_path / present).touch(mode=0o755)
    place = f"sys.prefix = os.environ['PATH'] = {str(tmp_path)!r}"
    command = [sys.executable, "-c", f"import os, sys; {mock}; {place}; import slod_fenicsx"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    last = result.stderr.splitlines()[-1]
    assert last.startswith("ImportError")
    assert cause in last
    assert f". {cure}" in last
    assert ("pip install" in last) == (mock == NO_DOLFINX and present is None)


@pytest.mark.parametrize(
    ("form", "exception", "message"),
    [
        (lambda u, v, w: inner(1, v) * dx, ValueError, "bilinear"),
        (lambda u, v, w: inner(u, v) * dx + inner(1, v) * dx, ValueError, "bilinear"),
        (lambda u, v, w: inner(u * u, v) * dx, ValueError, "bilinear"),
        (lambda u, v, w: inner(abs(u), v) * dx, ValueError, "bilinear"),
        (lambda u, v, w: u * v * dx, ValueError, "conjugated"),
        (lambda u, v, w: inner(u, v), TypeError, "measures"),
        (lambda u, v, w: None, TypeError, "bilinear UFL form"),
        (lambda u, v, w: inner(u, v) * dx(3), ValueError, "no tags"),
        (
            lambda u, v, w: inner(w * u, v) * dx(u.ufl_function_space().mesh),
            ValueError,
            "another mesh",
        ),
    ],
)
def test_bad_form(case, other, solver, form, exception, message):
    a = form(ufl.TrialFunction(case.V), ufl.TestFunction(case.V), other.A)
    with pytest.raises(exception, match=message):
        slod.Solver(a, solver.coarse)


def test_vertex_integral_is_refused_on_tiles(case, solver):
    u = ufl.TrialFunction(case.V)
    v = ufl.TestFunction(case.V)
    with pytest.raises(ValueError, match="vertex"):
        slod.Solver(inner(u, v) * dx + inner(u, v) * ufl.dP, solver.coarse, patches="tiles")


@pytest.mark.parametrize(
    "element",
    [
        ("DG", 1),
        ("DG", 1, (2,)),
        ("Lagrange", 1, (2, 2)),
        ("RTCF", 1),
        ("Serendipity", 2),
        basix.ufl.mixed_element([basix.ufl.element("Lagrange", "quadrilateral", 1)] * 2),
    ],
)
def test_space_that_tiles_do_not_support(case, solver, element):
    W = fem.functionspace(case.mesh, element)
    a = inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * dx
    with pytest.raises(ValueError, match="not supported.*Lagrange"):
        slod.Solver(a, solver.coarse, patches="tiles")


def test_parts_of_different_problems(case, other, solver):
    W = fem.functionspace(case.mesh, ("Lagrange", 2))
    with pytest.raises(ValueError, match="one DOLFINx space"):
        slod.Solver(inner(ufl.TrialFunction(W), ufl.TestFunction(case.V)) * dx, solver.coarse)
    with pytest.raises(ValueError, match="another mesh"):
        slod.Solver(other.a, solver.coarse)
    for space in (other.V, W):
        with pytest.raises(ValueError, match="another mesh or space"):
            slod.Solver(case.a, solver.coarse, [slod.dirichlet_bc(space)])
        with pytest.raises(ValueError, match="another mesh or space"):
            solver.solve(inner(1, ufl.TestFunction(space)) * dx)
    with pytest.raises(ValueError, match="another mesh or space"):
        solver.solve(fem.form(other.load(other.A)))
    with pytest.raises(ValueError, match="another mesh or space"):
        solver.solve(fem.Function(W).x)
    with pytest.raises(ValueError, match="another mesh"):
        solver.solve(inner(other.A, ufl.TestFunction(case.V)) * dx(case.mesh))


def test_arguments_of_the_wrong_kind(case, solver):
    with pytest.raises(TypeError, match="CoarseMesh.boxes"):
        slod.Solver(case.a, 0.25)
    with pytest.raises(TypeError, match="Block systems"):
        slod.Solver([[case.a]], solver.coarse)
    for bcs in (slod.dirichlet_bc(case.V), [0]):
        with pytest.raises(TypeError, match="DirichletBC"):
            slod.Solver(case.a, solver.coarse, bcs)
    with pytest.raises(TypeError, match="KSP"):
        solver.precondition(None)


@pytest.mark.parametrize("value", [np.nan, np.inf, complex(1, -np.inf)])
def test_values_that_are_not_finite(value):
    case = medium(cases.unit_box(16), 4)
    g, f = fem.Function(case.V), case.A.copy()
    solver = slod.Solver(
        case.a, slod.CoarseMesh.boxes(case.mesh, 0.25), [slod.dirichlet_bc(case.V, g)]
    )
    for array, message in [
        (f.x.array[100:101], "load has NaN or infinite"),
        (g.x.array, "Dirichlet condition has NaN or infinite"),
        (case.A.x.array[7:8], "coefficient 'A'.*NaN or infinite"),
        (case.kappa.value, "constant.*NaN or infinite"),
    ]:
        good, array[...] = array.copy(), value
        with pytest.raises(ValueError, match=message):
            solver.solve(case.load(f))
        array[...] = good
    case.A.x.array[7] = value
    with pytest.raises(ValueError, match="coefficient 'A'.*NaN or infinite"):
        case.solver(0.25)


@pytest.mark.parametrize("route", ["condensed", "submesh"])
def test_form_that_divides_by_zero_or_vanishes(route):
    case = medium(cases.unit_box(16), 4)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    weight, divisor = case.A, case.A.copy()
    a = weight / divisor * (inner(grad(u), grad(v)) + inner(u, v)) * dx
    coarse, corner = slod.CoarseMesh.boxes(case.mesh, 0.25), midpoints(case.mesh).max(axis=1) < 0.25
    weight.x.array[corner] = 0
    with pytest.raises(ValueError, match=r"singular.*0\.125, 0\.125"):
        cases.slod_solver(a, coarse, local_solver=route)
    divisor.x.array[corner] = 0
    with pytest.raises(ValueError, match=r"NaN or infinite.*0\.125, 0\.125"):
        cases.slod_solver(a, coarse, local_solver=route)


@pytest.mark.parametrize(
    ("name", "value", "exception"),
    [
        ("oversampling", 0, ValueError),
        ("oversampling", -1, ValueError),
        ("oversampling", 1.5, TypeError),
        ("oversampling", True, TypeError),
        ("tol", 0, ValueError),
        ("tol", np.nan, ValueError),
        ("tol", "1e-3", TypeError),
        ("patches", "direct", ValueError),
        ("method", "SLOD", ValueError),
        ("local_solver", "fast", ValueError),
        ("local_solver", "auto", ValueError),
        ("selection", None, ValueError),
        ("petsc_options", "-pc_type lu", TypeError),
        ("memory_limit", -1, ValueError),
    ],
)
def test_bad_option(case, name, value, exception):
    with pytest.raises(exception, match=name):
        case.solver(0.25, **{name: value})


@pytest.mark.parametrize(
    "options", [{"local_solver": "condensed"}, {"method": "lod"}, {"patches": "tiles"}]
)
def test_options_that_exclude_sampling(case, options):
    with pytest.raises(ValueError, match="sampling"):
        case.solver(0.25, selection="sampling", **options)


@pytest.mark.parametrize(
    ("name", "value", "patches"),
    [
        ("seed", 0, "auto"),
        ("seed", 1, "cells"),
        ("oversampling", 2, "whole"),
        ("local_solver", "condensed", "whole"),
        ("petsc_options", {"ksp_type": "gmres"}, "whole"),
    ],
)
def test_option_without_effect(case, name, value, patches):
    with pytest.raises(ValueError, match=f"{name}.* no effect"):
        case.solver(0.25, patches=patches, **{name: value})


@pytest.mark.parametrize(
    ("H", "exception", "message"),
    [
        *((H, ValueError, "positive and finite") for H in (0, -0.25, np.nan, np.inf, (0.25, 0))),
        (1 / 17, ValueError, "finer than the mesh"),
        ((0.25, 0.01), ValueError, "finer than the mesh"),
        ((0.25,) * 3, ValueError, "2 lengths"),
        ("0.25", TypeError, "length"),
        (None, TypeError, "length"),
    ],
)
def test_bad_H(case, H, exception, message):
    with pytest.raises(exception, match=message):
        slod.CoarseMesh.boxes(case.mesh, H)


def test_bad_labels_and_cells(case, solver):
    labels = box_labels(case.mesh, 4)
    with pytest.raises(TypeError, match="integers"):
        slod.CoarseMesh.from_labels(case.mesh, labels / 1)
    with pytest.raises(ValueError, match="one integer per owned fine cell"):
        slod.CoarseMesh.from_labels(case.mesh, labels[1:])
    for cell in (-1, 16):
        with pytest.raises(ValueError, match="cell must be"):
            solver.basis_function(cell)


def test_unsupported_mesh(case):
    with pytest.raises(TypeError, match="Mesh"):
        slod.CoarseMesh.boxes(case.V, 0.25)
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    facets = dolfinx.mesh.locate_entities_boundary(cube, 2, lambda x: x[2] < 1e-9)
    with pytest.raises(ValueError, match="manifolds"):
        slod.CoarseMesh.boxes(dolfinx.mesh.create_submesh(cube, 2, facets)[0], 0.5)
    with pytest.raises(ValueError, match="single-precision"):
        slod.CoarseMesh.boxes(dolfinx.mesh.create_unit_square(cube.comm, 2, 2, dtype=np.float32), 1)


def test_bad_load_or_online_option(case, solver):
    L = case.load(case.A)
    with pytest.raises(ValueError, match="linear form"):
        solver.solve(case.a)
    with pytest.raises(ValueError, match="conjugated"):
        solver.solve(case.A * ufl.TestFunction(case.V) * dx)
    with pytest.raises(ValueError, match="linear form"):
        solver.solve(case.A * dx)
    for load in (1.0, case.A, [L, L], None):
        with pytest.raises(TypeError, match="A load must be"):
            solver.solve(load)
    with pytest.raises(TypeError, match="call solve"):
        solver.solve_many(L)
    with pytest.raises(ValueError, match="source_correction must be True or False"):
        solver.solve(L, source_correction="auto")
    with pytest.raises(ValueError, match="source_correction=False has no effect with rtol"):
        solver.solve(L, source_correction=False, rtol=1e-8)
    for rtol in (0, 2, np.nan):
        with pytest.raises(ValueError, match="rtol"):
            solver.solve(L, rtol=rtol)
    with pytest.raises(ValueError, match=r"\(2.0, 0.5\) lies outside"):
        solver.solve(slod.PointSource((2, 0.5)))
    with pytest.raises(ValueError, match="amplitudes"):
        slod.PointSource((0.5, 0.5), [[1, 2], [3, 4]])
    with pytest.raises(ValueError, match="amplitudes"):
        solver.solve(slod.PointSource((0.5, 0.5), [1, 2, 3, 4]))
    with pytest.raises(ValueError, match="space is scalar"):
        solver.solve(slod.PointSource((0.5, 0.5), [1, 2]))


def test_warning_for_cells_that_are_too_large_for_the_wavelength():
    limit = 4 * np.pi / np.sqrt(2)
    case = medium(cases.unit_box(16), 0.99 * limit)
    assert case.solver(0.25, oversampling=3).report.H_kappa == pytest.approx(0.99 * limit / 4)
    case.kappa.value = 1.01 * limit
    with pytest.warns(slod.AccuracyWarning, match="Hκ = 2.24.*at most 0.24") as caught:
        case.solver(0.25, oversampling=3)
    assert caught[0].filename == cases.__file__, "the warning points at the caller"


@pytest.mark.parametrize("slow", ["kappa", "A"])
def test_warning_finds_a_slow_region(slow):
    mesh = cases.unit_box(16)
    corner = cases.cellwise(mesh, lambda x: x[:2].min(axis=0) > 0.5)
    kappa, A = (cases.cellwise(mesh, lambda x, c=c: np.full(x.shape[1], c)) for c in (6, 1))
    if slow == "kappa":
        kappa.x.array[:] *= 1 + corner.x.array
    else:
        A.x.array[:] /= 1 + 3 * corner.x.array
    case = cases.impedance(mesh, kappa, A)
    with pytest.warns(slod.AccuracyWarning, match=r"Hκ = 3 .*0\.[68]\d5, 0\.[68]\d5"):
        case.solver(0.25, oversampling=3)


def test_run_that_would_not_fit_is_refused_before_the_patches(capsys):
    case = medium(cases.unit_box(48), 8)
    with pytest.raises(MemoryError, match=r"estimated [\d.e-]+ GB"):
        case.slod_solver(1 / 12, memory_limit=1e5, verbose=True)
    assert "patch problems" not in capsys.readouterr().out
    assert localization_error(case, case.slod_solver(1 / 12, memory_limit=1e8)) < 1e-3


def test_extra_sources_are_counted_before_the_patches(capsys):
    """High contrast doubles the sources, which the check before the assembly cannot know."""
    case = cases.rough(cases.unit_box(128), contrast=1e4)
    with pytest.raises(MemoryError, match=r"GB per rank: blocks .* coarse system [\d.]+\)"):
        case.slod_solver(2**-5, memory_limit=2.5e7, verbose=True)
    steps = capsys.readouterr().out
    assert "cell matrices" in steps
    assert "patch problems" not in steps


@pytest.mark.parametrize("patches", ["tiles", "cells"])
def test_mistyped_oversampling_is_refused_before_any_table(patches):
    case = medium(cases.unit_box(96), 24)
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 48)
    tracemalloc.start()
    with pytest.raises(MemoryError, match="memory_limit"):
        slod.Solver(case.a, coarse, oversampling=50, patches=patches, memory_limit=1e8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def test_subspaces_are_refused_and_twins_honoured(case, solver):
    W, twin = (fem.functionspace(case.mesh, e) for e in (("P", 1, (2,)), ("P", 1)))
    part, edge = W.sub(0), dolfinx.mesh.exterior_facet_indices(case.mesh.topology)[:5]
    with pytest.raises(ValueError, match="subspace"):
        slod.Solver(inner(ufl.TrialFunction(part), ufl.TestFunction(part)) * dx, solver.coarse)
    with pytest.raises(ValueError, match="another mesh or space"):
        solver.solve(inner(1, ufl.TestFunction(part)) * dx)
    on_part, on_twin, meant = (
        fem.dirichletbc(1 + 0j, fem.locate_dofs_topological(space, 1, edge), space)
        for space in (part, twin, case.V)
    )
    with pytest.raises(ValueError, match="another mesh or space"):
        slod.Solver(case.a, solver.coarse, [on_part])
    L, on_the_twin = (inner(case.A, ufl.TestFunction(space)) * dx for space in (case.V, twin))
    for rtol, patches in itertools.product((None, 1e-10), ("tiles", "whole")):
        u = slod.Solver(case.a, solver.coarse, [on_twin], patches=patches).solve(
            on_the_twin, rtol=rtol
        )
        assert distance(u, Direct(case.a, [meant]).solve(L)) < 1e-8


def test_coarse_mesh_from_before_a_move_is_refused():
    case = medium(cases.unit_box(16), 4)
    coarse, problem = (
        slod.CoarseMesh.boxes(case.mesh, 0.25),
        slod.LinearProblem(case.a, case.load()),
    )
    problem.solve()
    case.mesh.geometry.x[:, 0] *= 1.3
    for call in (lambda: slod.Solver(case.a, coarse), problem.solve):
        with pytest.raises(ValueError, match="mesh has moved"):
            call()
