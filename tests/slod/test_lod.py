"""The LOD is a fair baseline: it decays exponentially in ℓ, whatever H is."""

from fixtures import cases

import numpy as np
import pytest
from checks import (
    ROUTES,
    constant_load,
    distance,
    error,
    localization_error,
    medium,
    random_load,
    ripples,
    triangles,
    with_flow,
    with_wall,
)

import slod_fenicsx as slod

# At small ℓ the LOD is inaccurate, and says so.
pytestmark = pytest.mark.filterwarnings("ignore:The localization error")

PROBLEMS = {
    "squares": lambda n: medium(cases.unit_box(n), 4),
    "walls": lambda n: with_wall(medium(cases.unit_box(n), 4), where=lambda x: x[0] * x[1] < 1e-9),
    "triangles": lambda n: medium(triangles(n), 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_decay_does_not_worsen_as_H_shrinks(name):
    def errors(boxes):
        case = PROBLEMS[name](4 * boxes)
        solvers = [case.slod_solver(1 / boxes, method="lod", oversampling=k) for k in (1, 2, 3)]
        L = constant_load(case, solvers[0].coarse)
        return np.array([error(case, solver, L, source_correction=False) for solver in solvers])

    large, small = errors(10), errors(20)
    for decay in (large, small):
        assert (decay[1:] < 0.5 * decay[:-1]).all()
        assert decay[-1] < 1e-2
    assert (small < 1.3 * large).all()


def test_slod_is_far_more_accurate_on_the_same_patches():
    case = medium(cases.unit_box(48), 12)
    lod, slod_ = (case.slod_solver(1 / 12, method=method) for method in ("lod", "slod"))
    assert (lod.report.method, slod_.report.method) == ("lod", "slod")
    assert lod.report.sigma is None
    assert "σ" not in str(lod.report)
    assert 100 * localization_error(case, slod_) < localization_error(case, lod) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("flow", [False, True])
def test_routes_agree_and_whole_patches_are_exact(flow):
    case = medium(cases.unit_box(20), 5, ripples)
    case = with_flow(case) if flow else case
    tuned, plain = (case.slod_solver(0.2, method="lod", local_solver=route) for route in ROUTES)
    L = random_load(case, tuned.coarse)
    assert distance(tuned.solve(L), plain.solve(L)) < 1e-9
    assert localization_error(case, case.slod_solver(0.2, method="lod", oversampling=5)) < 1e-10


def test_source_correction_and_iteration():
    case, L = medium(cases.unit_box(48), 8), slod.PointSource((0.3, 0.62))
    solver = case.slod_solver(1 / 12, method="lod", oversampling=3)
    assert error(case, solver, L) < 0.1 * error(case, solver, L, source_correction=False)
    assert error(case, solver, L, rtol=1e-10) < 1e-8


def test_coarse_cells_without_room_for_a_bubble_are_refused():
    with pytest.raises(ValueError, match="inside every coarse cell"):
        medium(cases.unit_box(8), 4).slod_solver(1 / 8, method="lod")
