"""Incident waves, against Mie series."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from exact import interpolant, mie_problem, solve_directly

from slod_fenicsx.physics.forms import helmholtz_form
from slod_fenicsx.physics.media import coefficient_from_image
from slod_fenicsx.physics.waves import plane_wave

TENSOR = np.array([[2.0, 0.5], [0.5, 1.0]])


def square(n):
    return fem.functionspace(create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("obstacle", "formulation"),
    [
        ("soft", "total"),
        ("soft", "pml"),
        ("hard", "scattered"),
        ("penetrable", "total"),
        ("penetrable", "scattered"),
        ("penetrable", "pml"),
    ],
)
def test_disc_agrees_with_its_mie_series(obstacle, formulation):
    problem = mie_problem(obstacle, formulation)
    assert problem.error(problem.solve_directly()) < 1e-3


def test_plane_wave_crosses_an_anisotropic_medium_undisturbed():
    V = square(64)
    d = np.array([0.6, -0.8])
    wave = plane_wave(V.mesh, 5, 10 * d, A=TENSOR)
    u = solve_directly(helmholtz_form(V, 5, A=TENSOR), wave.total_field_load(V))
    exact = interpolant(V, lambda x: np.exp(5j / np.sqrt(d @ TENSOR @ d) * (d @ x[:2])))
    np.testing.assert_allclose(u.x.array, exact.x.array, atol=1e-2)


def test_scattered_load_is_exactly_zero_where_nothing_scatters():
    V = square(8)
    # The background differs from the wave's by rounding, as when computed in another way.
    image = [np.nextafter(5, 6), 7]
    kappa = coefficient_from_image(V.mesh, image, axes="x", extent=(0, 1))
    L = plane_wave(V.mesh, 5, (1, 1), A=2).scattered_field_load(V, kappa, A=2 * np.eye(2))
    load = fem.assemble_vector(fem.form(L)).array
    np.testing.assert_array_equal(load != 0, V.tabulate_dof_coordinates()[:, 0] > 0.49)


def test_other_waves_give_the_same_compiled_form():
    V = square(2)
    loads = [plane_wave(V.mesh, 1 + i, (i, 1)).total_field_load(V) for i in range(20)]
    assert len({L.signature() for L in loads}) == 1


BAD_INPUT = {
    "non-zero real vector": lambda V: plane_wave(V.mesh, 1, (0, 0)),
    "of 2 components": lambda V: plane_wave(V.mesh, 1, 0.5),
    "direction holds NaN": lambda V: plane_wave(V.mesh, 1, (np.nan, 1)),
    "uniform kappa": lambda V: plane_wave(V.mesh, fem.Function(V), (1, 0)),
    "another mesh": lambda V: plane_wave(square(2).mesh, 1, (1, 0)).total_field_load(V),
    "use scattered_field_load": lambda V: plane_wave(V.mesh, 1, (1, 0)).total_field_load(
        V, impedance=False
    ),
    "facet_tags is missing": lambda V: plane_wave(V.mesh, 1, (1, 0)).scattered_field_load(
        V, sound_hard=2
    ),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError, match=message):
        BAD_INPUT[message](square(2))
