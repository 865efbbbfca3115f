"""The terms of a form against its plain assembly, and tables against NumPy."""

import cmath

from fixtures import cases

import numpy as np
import pytest
import ufl
from checks import medium, ripples
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import slod_fenicsx as slod
from slod_fenicsx.eigen.continuation import continued
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.separation import Separator
from slod_fenicsx.problem.term_matrices import TermMatrices
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.support import compat
from slod_fenicsx.support.petsc import destroying


def square():
    case = medium(cases.unit_box(24), 3.0, ripples)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    return case, case.kappa, u, v


def plain():
    case, omega, _, _ = square()
    return slod.helmholtz_form(case.V, omega / case.A), omega, [], (3, 0)


def solid_in_a_pml():
    case, omega, _, _ = square()
    V = fem.functionspace(case.mesh, ("Lagrange", 1, (2,)))
    a = slod.elastic_form(V, omega, lam=2.0, mu=case.A, pml=slod.PML(1 / 12))
    return a, omega, [slod.dirichlet_bc(V)], (2, 0.35)


def metal_rod():
    case, omega, _, _ = square()
    rod = cases.cellwise(case.mesh, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2)
    A = 1 / (1 - 16 * rod / (omega * (omega + 0.1j)))
    return slod.helmholtz_form(case.V, omega, A=A, impedance=False), omega, [], (2, 0.17)


def guide_below_its_cut_off():
    case, omega, u, v = square()
    ends = -1j * ufl.sqrt(omega**2 - 50) * ufl.inner(u, v) * ufl.ds
    lining = ufl.inner(u, ufl.conj(omega / (2 + 1j * omega)) * case.A * v) * ufl.ds
    return slod.helmholtz_form(case.V, omega, impedance=False) + ends + lining, omega, [], (4, 0)


def with_interior_facets():
    case, omega, u, v = square()
    jumps = ufl.inner(omega("+") * ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
    return case.a + 1e-3j * jumps, omega, [], (3, 0)


def switched():
    case, omega, u, v = square()
    is_low = compat.less_than(ufl.real(omega), 5)
    is_left = ufl.lt(ufl.SpatialCoordinate(case.mesh)[0], 0.5)
    mass = ufl.conditional(is_low, omega * case.A, 2) + ufl.conditional(is_left, omega**3, case.A)
    return ufl.inner(mass * u, v) * ufl.dx, omega, [], (4, 0)


def inseparable():
    case, omega, _, _ = square()
    a = slod.helmholtz_form(case.V, ufl.sqrt(omega + case.A), impedance=False)
    return a, omega, [], (0, 1)


def compiled():
    a, omega, bcs, _ = plain()
    return fem.form(a), omega, bcs, (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        *(plain, solid_in_a_pml, metal_rod, guide_below_its_cut_off),
        *(with_interior_facets, switched, inseparable, compiled),
    ],
)
def test_the_terms_add_up_to_the_form(make):
    a, omega, bcs, (count, share) = make()
    problem = Problem(a, bcs)
    parameter = Parameter(problem, omega)
    matrices = TermMatrices(parameter, Terms(parameter))
    assert len(matrices.terms) == count
    assert matrices.remainder_share == pytest.approx(share, abs=0.05)
    for value in 2.0, 6.3, 9.0:
        parameter.set(value)
        found = matrices.pattern.to_petsc(matrices.whole())
        with destroying(found, problem.assemble_matrix()) as (_, exact):
            found.axpy(-1, exact)
            assert found.norm() < 1e-14 * exact.norm()


CASE = medium(cases.unit_box(2), 3.0, ripples)
OMEGA = CASE.kappa
X = ufl.SpatialCoordinate(CASE.mesh)
EXPRESSIONS = st.recursive(
    st.sampled_from([OMEGA, X[0], X[1], ufl.as_ufl(1.5 + 0.5j)]),
    lambda inner: st.one_of(
        st.builds(lambda f, g: f + g, inner, inner),
        st.builds(lambda f, g: f * g, inner, inner),
        st.builds(lambda f, g: f / (g + 7j), inner, inner),
        st.builds(lambda f, g: f / g, inner, st.sampled_from([OMEGA, OMEGA * X[0]])),
        st.builds(lambda f, power: f**power, inner, st.sampled_from([2, 3.0])),
        st.builds(lambda f, g: ufl.dot(ufl.as_vector([f, g]), X), inner, inner),
        st.builds(lambda f, g: ufl.conditional(ufl.lt(X[0], 0.5), f, g), inner, inner),
        *(st.builds(function, inner) for function in (ufl.conj, ufl.real, ufl.imag)),
        st.builds(lambda f: abs(f + 9), inner),
    ),
    max_leaves=6,
)


def value_of(expression, omega, x=(0.3, 0.8)):
    return complex(expression(x, {OMEGA: omega}))


@given(EXPRESSIONS, st.floats(0.5, 1.5), st.sampled_from([(0.3, 0.8), (0.7, 0.2)]))
def test_the_parts_of_any_expression_add_up_to_it(expression, omega, x):
    expression = ufl.algorithms.expand_derivatives(expression)
    separator = Separator([OMEGA])
    parts = separator.parts(expression)
    if parts is None:
        assert ufl.algorithms.extract_type(expression, ufl.SpatialCoordinate)
        return
    factors = [value_of(factor, omega) for factor in separator.factors]
    terms = [
        np.prod([factors[number] ** power for number, power in weight]) * value_of(part, np.nan, x)
        for weight, part in parts.items()
    ]
    assert abs(sum(terms) - value_of(expression, omega, x)) <= 1e-11 * np.abs(terms).sum() + 1e-13


@given(EXPRESSIONS, st.floats(0.5, 1.5))
def test_any_expression_is_continued_analytically(expression, omega):
    expression = ufl.algorithms.expand_derivatives(expression)
    analytic = continued(expression, [OMEGA])
    exact = value_of(expression, omega)
    around = [value_of(analytic, omega + 1e-4 * cmath.rect(1, k * np.pi / 4)) for k in range(8)]
    assert abs(np.mean(around) - exact) <= 1e-9 * (np.abs(around).max() + 1)


def test_a_table_is_interpolated_as_by_numpy_in_any_order():
    case = medium(cases.unit_box(2), 3.0, ripples)
    rng = np.random.default_rng(0)
    hertz = np.geomspace(20, 2e4, 40)
    impedances = rng.normal(size=40) + 1j * rng.normal(size=40)
    order = rng.permutation(40)
    frequency = case.kappa / (2 * np.pi)
    Z = slod.coefficient_from_table(case.mesh, frequency, hertz[order], impedances[order])
    form = fem.form(Z * ufl.dx(domain=case.mesh))
    for value in (*hertz[[0, 7, -1]], 333.3, 12345):
        case.kappa.value = 2 * np.pi * value
        found = case.mesh.comm.allreduce(fem.assemble_scalar(form))
        assert found == pytest.approx(np.interp(value, hertz, impedances), abs=1e-11)


def test_a_value_outside_a_table_is_refused():
    case, omega, u, v = square()
    Z = slod.coefficient_from_table(case.mesh, omega, [2, 3, 4], [1, 2, 1j])
    a = case.a + ufl.inner(Z * u, v) * ufl.ds
    sweep = slod.Sweep(a, omega, (2, 5), [[0.3, 0.4]], [[0.6, 0.7]])
    assert np.isfinite(sweep([2, 4])).all()
    with pytest.raises(ValueError, match=r"At omega = 4\.5: .* a frequency outside its table"):
        sweep([3, 4.5])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (([1, 2], [1, 2, 3]), "of one length"),
        (([1], [1]), "at least 2"),
        (([1, 2], [[1, 0], [2, 0]]), "re \\+ 1j \\* im"),
        (([1, 2, 1], [1, 2, 3]), "frequency 1 twice"),
        (([1, 2], [1, np.nan]), "values holds NaN"),
        (([1j, 2], [1, 2]), "must be real"),
        ((np.arange(2001), np.ones(2001)), "2,001 rows"),
    ],
)
def test_a_bad_table_gets_its_cause(rows, message):
    with pytest.raises(ValueError, match=message):
        slod.coefficient_from_table(CASE.mesh, OMEGA, *rows)
    with pytest.raises(TypeError, match="must be a scalar Constant"):
        slod.coefficient_from_table(CASE.mesh, 3.0, *rows)
