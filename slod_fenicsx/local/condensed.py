"""The tuned route: a patch problem as dense linear algebra on the skeleton. See `plan`."""

from functools import partial

import numpy as np

from slod_fenicsx.cache import Cache
from slod_fenicsx.local import elimination
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.plan import Plan, StripPlan, make_plan
from slod_fenicsx.local.responses import Responses, Smallest, singular_patch
from slod_fenicsx.local.runs import solve_run


class _ResonanceError(Exception):
    """A block is too close to singular to be eliminated on its own."""


class CondensedRoute:
    """Solves patch problems from the reduced matrices of their cells, sharing strips."""

    name = "condensed"

    def __init__(self) -> None:
        """Start with nothing to share."""
        self._plans: Cache[Plan] = Cache(128)
        self._strips: Cache[np.ndarray] = Cache(2**27, lambda strip: max(strip.nbytes, 2**23))

    def prepare(self, cells: np.ndarray) -> None:
        """Do nothing: the region's halo holds all that this route needs."""

    def _plan(self, patch: Patch) -> Plan:
        return self._plans.get(patch.shape, lambda: make_plan(patch, patch.strip))

    def smallest(self, patch: Patch, kinds: np.ndarray, transposed: bool) -> Smallest:
        """Solve patches shaped like this one, with the (m, nc) kinds, for their best source."""
        return solve_run(patch, self._plan(patch), kinds, transposed)

    def respond(self, patch: Patch, transposed: bool = False) -> Responses:
        """Solve a patch problem, or that of the transposed form."""
        plan = self._plan(patch)
        try:
            strips = [
                self._strips.get(
                    (strip.shape, patch.kinds[strip.slots].tobytes(), transposed),
                    partial(_eliminate_strip, patch, strip, transposed, elimination.SAFE_GROWTH),
                )
                for strip in plan.strips
            ]
            return _CondensedResponses(patch, plan, strips)
        except _ResonanceError:
            plan = make_plan(patch, np.zeros_like(patch.strip))
        try:
            whole = _eliminate_strip(patch, plan.strips[0], transposed, np.inf)
        except _ResonanceError:
            raise singular_patch(patch) from None
        return _CondensedResponses(patch, plan, [whole])


def _eliminate_strip(patch: Patch, plan: StripPlan, transposed: bool, limit: float) -> np.ndarray:
    """Sum the reduced matrices of a strip's cells, and eliminate what the strip alone holds."""
    cells = [patch.region.kinds.reduced(kind) for kind in patch.kinds[plan.slots].tolist()]
    own = len(plan.own)
    matrix = np.zeros((own + len(plan.shared), own + len(plan.kept)), np.result_type(*cells))
    for reduced, places in zip(cells, plan.places, strict=True):
        block = reduced.T.copy() if transposed else reduced
        elimination.add_block(matrix, block, 0, places[:-1], places)
    rows, columns = matrix.shape
    if not elimination.eliminate(matrix, 0, own, rows, columns, patch.row_sizes[plan.own]) < limit:
        raise _ResonanceError
    return matrix


class _CondensedResponses(Responses):
    def __init__(self, patch: Patch, plan: Plan, strips: list[np.ndarray]) -> None:
        self.patch, self.boundary, self._plan, self._strips = patch, plan.boundary, plan, strips
        n = len(plan.chain)
        shape = (n + len(plan.boundary), n + len(patch.cells))
        matrix = self._matrix = np.zeros(shape, np.result_type(*strips))
        for where, strip in zip(plan.strips, strips, strict=True):
            elimination.add_block(
                matrix, strip, len(where.own), where.chain_rows, where.chain_columns
            )
        growth = elimination.factor_chain(matrix, plan.stages, patch.row_sizes[plan.chain])
        if not growth < elimination.SAFE_GROWTH:
            raise _ResonanceError
        x = matrix[:, n:].copy()
        elimination.solve_chain(matrix, plan.stages, x)
        self._chain_responses, self.fluxes = x[:n], x[n:]

    @property
    def nbytes(self) -> int:
        return self._matrix.nbytes + sum(strip.nbytes for strip in self._strips)

    def _extend(self, x: np.ndarray) -> None:
        """Add to the strips' own entries of patch vectors what their other entries induce."""
        for where, strip in zip(self._plan.strips, self._strips, strict=True):
            # A real strip takes real and imaginary parts as separate real columns.
            elimination.extend(strip, where.own, where.kept, x.view(strip.dtype))

    def response(self, g: np.ndarray) -> np.ndarray:
        n = len(self.patch.dofs)
        x = np.zeros((n + len(g), g.shape[1]), np.result_type(g, self._matrix))
        x[self._plan.chain] = self._chain_responses @ g
        # The source columns hold loads, which enter the extension with the opposite sign.
        x[n:] = -g
        self._extend(x)
        x[n:] = g
        return x

    def solve(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plan, b = self._plan, np.array(loads, np.result_type(loads, self._matrix), order="C")
        x = np.zeros((len(b) + len(self.patch.cells), b.shape[1]), b.dtype)
        for where, strip in zip(plan.strips, self._strips, strict=True):
            own = len(where.own)
            solved = strip[:own, :own] @ b[where.own].view(strip.dtype)
            x[where.own] = solved.view(b.dtype)
            b[where.shared] -= (strip[own:, :own] @ solved).view(b.dtype)
        b = b[np.concatenate([plan.chain, plan.boundary])]
        elimination.solve_chain(self._matrix, plan.stages, b.view(self._matrix.dtype))
        x[plan.chain] = b[: len(plan.chain)]
        self._extend(x)
        return x, b[len(plan.chain) :]
