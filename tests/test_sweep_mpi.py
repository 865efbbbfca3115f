"""Surveys of any loads, sweeps, resonances and ports on distributed meshes.

The serial tests build their meshes on all ranks. This file is started as a script under
``mpiexec``, and runs a choice of them there.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
from checks import with_flow
from launch import under_mpiexec

import slod_fenicsx as slod
from tests import test_region as regions
from tests import test_sweep as sweeps
from tests import test_sweep_accuracy as faint
from tests import test_sweep_changes as changes
from tests import test_sweep_fields as fields
from tests import test_sweep_jacobian as jacobians
from tests.eigen import test_eigenmodes as modes
from tests.eigen import test_resonances as resonances
from tests.engines import test_projected as projection
from tests.physics import test_pixel_grid as grids
from tests.ports import test_network as networks
from tests.ports import test_ports as ports
from tests.problem import test_streamers as streamers
from tests.problem import test_survey_loads as loads
from tests.problem import test_terms as terms

WORLD = MPI.COMM_WORLD


def check_sweeps(folder):
    for patches in sweeps.ROUTES:
        loads.test_loads_of_every_kind(loads.make_case(), patches)
        sweeps.test_data_are_those_of_direct_solves(lambda: with_flow(sweeps.acoustic()), patches)
        sweeps.test_loads_and_dirichlet_values_that_hold_the_frequency(patches)
    sweeps.test_data_are_those_of_direct_solves(sweeps.elastic, "tiles")
    sweeps.test_a_singular_value_costs_no_other()
    changes.test_each_change_is_followed("auto")
    for make in terms.with_interior_facets, terms.solid_in_a_pml:
        terms.test_the_terms_add_up_to_the_form(make)
    faint.test_each_receiver_is_right_far_below_the_loudest("tiles", False)
    projection.test_few_values_are_factored(symmetric=False, swapped=True)


def check_resonances_and_ports(folder):
    for patches in sweeps.ROUTES:
        resonances.test_all_of_a_disc_with_degenerate_pairs_counted_twice(patches)
        ports.test_a_straight_guide_only_delays(True, patches)
    modes.test_a_string_with_a_mass_on_a_spring_has_the_published_values()
    modes.test_each_mode_solves_the_form(modes.disc_in_a_pml)
    modes.test_copies_are_counted(3)
    ports.test_by_default_few_values_are_factored_with_the_exact_condition(flow=2)
    ports.test_few_values_in_any_order_and_a_band_from_zero()
    ports.test_what_would_give_a_wrong_matrix_is_refused()
    slod.write_touchstone(folder / "one.s1p", [1.0], [[0.5j]])
    assert (folder / "one.s1p").exists()


def check_fields_and_derivatives(folder):
    for patches in fields.ROUTES:
        fields.test_sums_with_amplitudes_dirichlet_values_and_a_load_that_varies(patches)
        jacobians.test_products_are_those_of_differences(jacobians.elastic, patches)
        networks.test_the_derivative_by_a_coefficient_that_reaches_the_ports("A", patches)
    fields.test_fields_are_those_of_direct_solves(sweeps.maxwell, "tiles")
    jacobians.test_m_in_a_scattered_field_load("auto")
    jacobians.test_a_projection_gives_the_gradient_from_few_factors()
    jacobians.test_a_loop_on_the_direct_route_factors_each_value_once_a_step()
    streamer = streamers.streamer(40, 4)
    streamers.test_surveys_sweeps_and_their_derivatives(
        lambda: sweeps.acoustic(36), streamer, "tiles"
    )
    networks.test_the_field_of_a_mode_in_a_straight_guide("auto")
    networks.test_a_port_shows_its_modes()
    grids.test_jacobians_act_on_the_image("tiles")
    grids.test_bad_input()


def check_loops(folder):
    for make in regions.solid, regions.with_jumps, regions.driven:
        regions.test_a_solver_condenses_the_exterior_once(make)
    for patches in sweeps.ROUTES:
        regions.test_the_steps_of_a_sweep(regions.flowing, patches)
    regions.test_the_steps_of_a_network(flow=2)
    regions.test_more_values_than_interiors()
    regions.test_a_value_at_which_the_exterior_resonates()
    regions.test_a_change_elsewhere_is_followed("tiles")
    regions.test_bad_regions()


def check_idle_ranks_and_errors(folder):
    """One tile leaves all ranks but one without a patch, and one value without work."""
    case = sweeps.acoustic(6)
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 3)
    survey = sweeps.SOURCES, sweeps.RECEIVERS
    sweep = slod.Sweep(case.a, case.kappa, (2, 3), *survey, coarse, patches="tiles")
    assert sweeps.errors(sweep, case, case.kappa, [2.3]).max() < 1e-3
    assert len(sweep.resonances()) == 0
    fine = FineSweep(case.a, case.kappa)
    expected = jacobians.difference(lambda: fine.survey(2.3, *survey), case.A)
    jacobians.check_products(sweep.jacobian(case.A, [2.3]), case.A, expected)
    assert fields.largest_error(fine, sweep.fields([2.3]), fine.fields(2.3, survey[0]).T[:1]) < 2e-3
    grids.test_jacobians_act_on_the_image("tiles")
    with pytest.raises(ValueError, match="the same on all ranks"):
        sweep(np.full(1 + WORLD.rank, 2.5))
    with pytest.raises(TypeError, match="must be real numbers"):
        sweep("high" if WORLD.rank == 1 else 2.5)
    if WORLD.rank == 0:
        case.A.x.array[:] *= 2
    case.A.x.scatter_forward()
    assert sweeps.errors(sweep, case, case.kappa, [2.5]).max() < 1e-3
    modes.test_a_rank_without_cells()
    regions.check_random_region(seed=3)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("ranks", "check"),
    [
        (2, check_sweeps),
        (2, check_resonances_and_ports),
        (2, check_fields_and_derivatives),
        (2, check_loops),
        (3, check_idle_ranks_and_errors),
    ],
)
def test_under_mpiexec(ranks, check, tmp_path):
    result = under_mpiexec(ranks, "-m", "mpi4py", __file__, check.__name__, tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("passed") == ranks


if __name__ == "__main__":
    warnings.simplefilter("error", slod.AccuracyWarning)
    globals()[sys.argv[1]](Path(sys.argv[2]))
    print("passed", flush=True)
