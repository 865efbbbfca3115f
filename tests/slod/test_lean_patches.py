"""Large patches in 3D that do without the sources on their rim."""

from fixtures import cases

import numpy as np
import pytest
from checks import error, medium, noise, ripples

import slod_fenicsx as slod
from slod_fenicsx.control.context import checked_problem
from slod_fenicsx.costs.factors import FineCounts, mumps_prices
from slod_fenicsx.engines.tiles import PREFERENCE
from slod_fenicsx.settings import Settings
from slod_fenicsx.slod.offline.costs import Traits
from slod_fenicsx.slod.offline.job import make_job
from slod_fenicsx.slod.offline.passes import Passes
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.system import offers_single_precision
from tests.slod.test_single_precision import bar


def sources_in_use(solver):
    """Return for each tile how many of its sources occur in its basis functions."""
    counts = []
    for patch, functions in cases.engine_of(solver).operator.basis.functions:
        sources = functions.values[0][patch.gluing.num_inner :]
        counts.append(int(sources.any(axis=1).sum()))
    return counts


@pytest.fixture(scope="module")
def cube():
    """Return 3³ tiles, whose patches have 6, 8 and 6 coarse cells along each axis."""
    return medium(cases.unit_box(36, 3), 1.0, lambda x: 1 + 0.01 * ripples(x))


@pytest.mark.slow
def test_a_lean_patch_leaves_out_one_layer(cube):
    cube.kappa.value = 12
    solver = cube.slod_solver(1 / 12)
    counts = sources_in_use(solver)
    assert (min(counts), max(counts)) == (5**3, 6**3)
    assert error(cube, solver, noise(cube.V)) < solver.report.error_estimate < 3e-3


@pytest.mark.slow
def test_the_rim_comes_back_before_the_patches_grow(cube, capsys):
    cube.kappa.value = 31.2
    solver = cube.slod_solver(1 / 12, verbose=True)
    assert capsys.readouterr().out.count("with ℓ up to 2") == 2
    # A tile in a corner lacks only the three edges of its rim, which meet in one cell.
    assert min(sources_in_use(solver)) == 6**3 - 3 * 5 - 1
    assert error(cube, solver, noise(cube.V)) < solver.report.error_estimate < 3e-3


@pytest.mark.slow
def test_a_smaller_tolerance_keeps_the_rim():
    solver = bar().slod_solver(1 / 12, tol=1e-3)
    assert sources_in_use(solver) == [6 * 64, 8 * 64, 6 * 64]


@pytest.mark.slow
def test_a_loaded_basis_stays_lean_in_an_update(tmp_path):
    case = bar()
    case.slod_solver(1 / 12).save(tmp_path / "basis")
    solver = slod.Solver.load(tmp_path / "basis", case.a)
    x = case.A.function_space.tabulate_dof_coordinates()[:, 0]
    case.A.x.array[x < 0.1] *= 1.2
    assert error(case, solver, noise(case.V)) < solver.report.error_estimate < 3e-3
    assert solver.report.patches_solved == 1
    assert sources_in_use(solver) == [5 * 64, 6 * 64, 5 * 64]


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "takes_tiles"), [(48, False), (88, True)])
def test_the_counts_choose_tiles_on_a_large_rough_cube(cells, takes_tiles):
    case = medium(cases.unit_box(cells, 3), cells / 4, ripples)
    coarse = slod.CoarseMesh.boxes(case.mesh, 4 / cells)
    problem = checked_problem(case.a, coarse, None)
    passes = Passes(make_job(problem, coarse, Settings(), Progress(problem.comm, False)))
    box = passes.job.graph.box
    count = len(box)
    absorbs = ((box == 0) | (box == box.max())).any(axis=1)
    traits = Traits(np.ones(count), absorbs, np.arange(count), np.zeros(count))
    effort = passes.goal.first
    patches = effort.family.patches(passes.job.graph, np.full(count, effort.order))
    cost = passes.model.of_pass(effort, patches, traits)
    counts = FineCounts(problem)
    direct = mumps_prices(counts, counts.factors(passes.job.graph), offers_single_precision())
    assert (cost.prices.value < PREFERENCE * direct.value) == takes_tiles
