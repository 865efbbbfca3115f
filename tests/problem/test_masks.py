"""A masked array never loses its mask in silence, and one without masked entries is an array."""

import functools
from types import SimpleNamespace

from fixtures import cases

import numpy as np
import pytest
from checks import medium
from dolfinx.mesh import meshtags

import slod_fenicsx as slod

POINTS = [[0.3, 0.4], [0.7, 0.6]]


@functools.cache
def problem():
    case = medium(cases.unit_box(4), 3)
    mesh = case.mesh
    tags = slod.tag_boundary(mesh, {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] > 1 - 1e-9})
    solver = slod.Solver(case.a, patches="whole")
    return SimpleNamespace(
        **vars(case) | {"mesh": mesh},
        tags=tags,
        cell_tags=meshtags(mesh, 2, np.arange(16, dtype=np.int32), 1),
        coarse=slod.CoarseMesh.boxes(mesh, 0.5),
        solver=solver,
        J=solver.jacobian(case.A, POINTS, POINTS),
        sweep=slod.Sweep(case.a, case.kappa, (2, 4), POINTS, POINTS, patches="whole"),
    )


def masked(values):
    """Return an array whose last entry is masked."""
    array = np.ma.array(values, mask=False)
    array.mask.flat[-1] = True
    return array


def unmasked(values):
    return np.ma.array(values, mask=False)


class Variable:
    """Converts to a masked array, as a variable of a netCDF file does."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


#: Each call takes the problem, and what makes an array of some numbers.
CALLS = {
    "sources": lambda p, array: p.solver.survey(array(POINTS), POINTS),
    "receivers": lambda p, array: p.solver.survey(POINTS, array(POINTS)),
    "rows": lambda p, array: p.solver.survey(POINTS, list(array(POINTS))),
    "entries": lambda p, array: p.solver.survey(POINTS, [list(array(POINTS[0]))]),
    "variable": lambda p, array: p.solver.survey(POINTS, Variable(array(POINTS))),
    "points": lambda p, array: slod.PointSource(array(POINTS)),
    "amplitudes": lambda p, array: slod.PointSource(POINTS, array([1, 2j])),
    "band": lambda p, array: slod.Sweep(p.a, p.kappa, array([2, 4]), POINTS, POINTS),
    "values": lambda p, array: p.sweep(array([2.5, 3])),
    "kappa": lambda p, array: slod.helmholtz_form(p.V, array(3.0)),
    "A": lambda p, array: slod.helmholtz_form(p.V, 3, A=array(np.eye(2))),
    "tags": lambda p, array: slod.dirichlet_bc(p.V, facet_tags=p.tags, tags=array([1, 2])),
    "value": lambda p, array: slod.dirichlet_bc(p.V, array(0.0)),
    "function": lambda p, array: slod.dirichlet_bc(p.V, lambda x: array(x[0].copy())),
    "marker": lambda p, array: slod.tag_boundary(p.mesh, {1: lambda x: array(x[0] < 2)}),
    "direction": lambda p, array: slod.plane_wave(p.mesh, 3, array([1, 1])),
    "materials": lambda p, array: slod.coefficient_from_tags(p.mesh, p.cell_tags, {1: array(2)}),
    "facets": lambda p, array: slod.Port(p.V, array(p.tags.find(1).copy()), 3),
    "H": lambda p, array: slod.CoarseMesh.boxes(p.mesh, array([0.5, 0.5])),
    "labels": lambda p, array: slod.CoarseMesh.from_labels(p.mesh, array(np.zeros(16, int))),
    "point": lambda p, array: p.coarse.cell_at(array(POINTS[0])),
    "coarse values": lambda p, array: p.coarse.function(array(np.ones(4))),
}


@pytest.mark.parametrize("name", CALLS)
def test_masked_entries_are_refused(name):
    with pytest.raises(ValueError, match=r"no masked entries.*\.filled"):
        CALLS[name](problem(), masked)
    assert CALLS[name](problem(), unmasked) is not None


def test_touchstone_refuses_masked_entries(tmp_path):
    for hertz, S in (masked([1, 2]), np.ones((2, 1, 1))), ([1, 2], masked(np.ones((2, 1, 1)))):
        with pytest.raises(ValueError, match="no masked entries"):
            slod.write_touchstone(tmp_path / "filter.s1p", hertz, S)
    assert not list(tmp_path.iterdir())


OPERATORS = {
    "J": lambda J: J,
    "adjoint": lambda J: J.H if hasattr(J, "H") else J.conj().T,
    "transpose": lambda J: J.T,
    "product": lambda J: J @ J.T,
    "sum": lambda J: (2 * J - J / 3 + J * 1j).T,
    "negative": lambda J: -J,
}


@pytest.mark.parametrize("name", OPERATORS)
def test_products_of_a_jacobian(name):
    J = problem().J
    operator = OPERATORS[name](J)
    matrix = OPERATORS[name](np.column_stack([J @ column for column in np.eye(J.shape[1])]))
    m, n = matrix.shape
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2)) + 1j
    y = rng.normal(size=(m, 2)) - 2j
    for product, operand, expected in [
        (operator.__matmul__, x[:, 0], matrix @ x[:, 0]),
        (operator.__mul__, x, matrix @ x),
        (operator.dot, x, matrix @ x),
        (operator, x[:, 0], matrix @ x[:, 0]),
        (operator.matvec, x[:, 0], matrix @ x[:, 0]),
        (operator.matmat, x, matrix @ x),
        (operator.rmatvec, y[:, 0], matrix.conj().T @ y[:, 0]),
        (operator.rmatmat, y, matrix.conj().T @ y),
        (lambda row: row @ operator, y[:, 0], y[:, 0] @ matrix),
    ]:
        with pytest.raises(ValueError, match="no masked entries"):
            product(masked(operand))
        found = product(unmasked(operand))
        assert np.linalg.norm(found - expected) < 1e-10 * np.linalg.norm(expected)
