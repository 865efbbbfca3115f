"""The tuned route: a patch problem as dense linear algebra on the skeleton. See `plan`."""

import numpy as np

from slod_fenicsx.fine.region import Region
from slod_fenicsx.local import elimination
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.plan import SMALL_FRONT, Plan, make_plan
from slod_fenicsx.local.responses import Responses, Smallest, singular_patch
from slod_fenicsx.local.runs import solve_run


class CondensedRoute:
    """Solves patch problems from the reduced matrices of their cells."""

    name = "condensed"

    def prepare(self, cells: np.ndarray) -> None:
        """Do nothing: the region's halo holds all that this route needs."""

    def smallest(self, region: Region, patches: np.ndarray, transposed: bool) -> Smallest:
        """Solve the patches with the (m, nc) cells for their best source."""
        return solve_run(region, patches, transposed)

    def respond(self, patch: Patch, transposed: bool = False) -> Responses:
        """Solve a patch problem, or that of the transposed form."""
        real, other = patch.region.kinds.both_types(patch.kinds)
        boxes = patch.region.graph.box[patch.cells]
        # Where a part of the patch is near a resonance, the second plan has a single front.
        for small in (SMALL_FRONT, len(patch.coordinates)):
            plan = make_plan(boxes, patch.inner, patch.coordinates, patch.start, small)
            fronts = np.empty(plan.storage, other.reduced.dtype)
            if elimination.factor(
                plan, real, other, patch.kinds, patch.row_sizes, transposed, fronts
            ):
                return _CondensedResponses(patch, plan, fronts)
        raise singular_patch(patch)


class _CondensedResponses(Responses):
    def __init__(self, patch: Patch, plan: Plan, fronts: np.ndarray) -> None:
        self.patch, self._plan, self._fronts = patch, plan, fronts
        self.boundary = np.flatnonzero(~patch.inner)
        self._responses = elimination.respond(plan, fronts, len(patch.dofs))
        self.fluxes = self._split_off_fluxes(self._responses)

    def _split_off_fluxes(self, x: np.ndarray) -> np.ndarray:
        fluxes = x[self.boundary]
        x[self.boundary] = 0
        return np.asarray(fluxes)

    @property
    def nbytes(self) -> int:
        return self._fronts.nbytes + 2 * self._responses.nbytes

    def response(self, g: np.ndarray) -> np.ndarray:
        return np.vstack([self._responses @ g, g])

    def solve(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = len(loads) + len(self.patch.cells)
        x = np.zeros((rows, loads.shape[1]), np.result_type(loads, self._fronts))
        x[: len(loads)] = loads
        x[self.boundary] *= -1
        # Real fronts take real and imaginary parts as separate real columns.
        elimination.forward(self._plan, self._fronts, x.view(self._fronts.dtype))
        elimination.backward(self._plan, self._fronts, x.view(self._fronts.dtype))
        return x, self._split_off_fluxes(x)
