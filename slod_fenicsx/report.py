"""What a solver tells about itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from slod_fenicsx.online.estimate import Estimate
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.parallel import reduce_all


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """Sizes, timings and error indicators of the offline phase. The same on every rank.

    Attributes:
        method: "slod" or "lod".
        patches: "tiles"; "cells", the paper's; or "whole", if the mesh is so coarse that the fine
            system is solved as it is.
        local_solver: The route that ran: "condensed" or "submesh".
        symmetric: Whether the form is complex symmetric. If not, the test space took patch solves.
        fine_unknowns: The dimension of the fine space.
        coarse_cells: The number of coarse cells.
        coarse_unknowns: The number of basis functions; at least one for each source.
        patches_solved: The number of distinct patch problems, summed over the ranks. After a
            local change of a coefficient, only those that it touched.
        H_kappa: The largest Hκ, with κ read off the assembled form.
        oversampling: (coarse_cells,) the order ℓ of each cell's patch.
        sigma: (coarse_cells,) the indicator σ_T: the flux of a basis function relative to its
            source, in dual norms; the largest on the cell's patch. It depends on neither units
            nor h. NaN for the LOD.
        local_error: (coarse_cells,) the relative localization error around each cell.
        error_estimate: The estimated relative error of a solve, in the V-norm.
        stability: How much larger the coefficients of a solution are than the solution; about 1
            for a good basis. Its square is a lower bound of the paper's Riesz constant.
        timings: Seconds per step, on the slowest rank.
        per_rank: For each rank, its "cells", "halo_cells", "patches_solved" and "bytes_sent".
    """

    method: str
    local_solver: str
    symmetric: bool
    fine_unknowns: int
    coarse_cells: int
    coarse_unknowns: int
    patches_solved: int
    H_kappa: float
    oversampling: np.ndarray
    sigma: np.ndarray
    local_error: np.ndarray
    error_estimate: float
    stability: float
    timings: Mapping[str, float]
    per_rank: Mapping[str, list[int]]
    _rank: int = field(default=0)
    patches: str = "cells"

    @property
    def offline_time(self) -> float:
        """The seconds of all steps together."""
        return sum(self.timings.values())

    def show(self) -> None:
        """Print the report once, however many ranks call this."""
        if self._rank == 0:
            print(self, flush=True)

    def __repr__(self) -> str:
        """Lay the report out as a table."""
        levels = zip(*np.unique(self.oversampling, return_counts=True), strict=True)
        ranks = len(self.per_rank["cells"])
        rows = {
            "fine unknowns": f"{self.fine_unknowns:,}",
            "coarse unknowns": f"{self.coarse_unknowns:,} on {self.coarse_cells:,} cells",
            "Hκ": f"{self.H_kappa:.3g}",
            "oversampling ℓ": ", ".join(f"{order} on {count:,} cells" for order, count in levels),
            "patch problems solved": f"{self.patches_solved:,}",
            "test space": "conjugate" if self.symmetric else "adjoint",
            "indicator σ": f"median {np.median(self.sigma):.1e}, largest {self.sigma.max():.1e}",
            "stability": f"{self.stability:.3g}",
            "estimated error": f"{self.error_estimate:.1e}",
            "offline time": f"{self.offline_time:.2f} s",
        } | {f"  {step}": f"{seconds:.2f} s" for step, seconds in self.timings.items()}
        if self.method == "lod":
            del rows["indicator σ"]
        how = f"{self.method.upper()} on {self.patches}, {self.local_solver} route"
        if self.patches == "whole":
            how = "Solved whole, since the coarse system would be nearly as large"
            for name in (
                "coarse unknowns",
                "oversampling ℓ",
                "patch problems solved",
                "indicator σ",
            ):
                rows.pop(name, None)
        title = f"{how}, {ranks} rank{'s' * (ranks > 1)}"
        return "\n".join([title, *(f"  {name:<24}{value}" for name, value in rows.items())])


def make_report(
    operator: Operator,
    estimate: Estimate,
    settings: Settings,
    timings: Mapping[str, float],
    *,
    H_kappa: float,
    patches_solved: int,
    bytes_sent: int,
) -> Report:
    """Collect the report from all ranks. Collective."""
    blocks, basis, comm = operator.blocks, operator.basis, operator.blocks.comm
    mine = int(np.count_nonzero(blocks.owner[blocks.block_of] == comm.rank))
    counts = {
        "cells": mine,
        "halo_cells": int(np.count_nonzero(np.diff(operator.skeleton.start)[blocks.block_of]))
        - mine,
        "patches_solved": patches_solved,
        "bytes_sent": bytes_sent,
    }
    everyone = comm.allgather((counts, dict(timings)))
    per_rank = {name: [theirs[name] for theirs, _ in everyone] for name in counts}
    sigma = np.zeros(len(basis.supports))
    for patch, functions in basis.functions:
        sigma[patch.number] = functions.sigma
    return Report(
        method=settings.method,
        patches=basis.supports.kind,
        local_solver=settings.route,
        symmetric=blocks.symmetric,
        fine_unknowns=blocks.problem.unknowns,
        coarse_cells=len(blocks.block_of),
        coarse_unknowns=basis.size,
        patches_solved=sum(per_rank["patches_solved"]),
        H_kappa=H_kappa,
        oversampling=basis.supports.oversampling.copy(),
        sigma=reduce_all(comm, sigma)[basis.supports.patch_of],
        local_error=estimate.local_error.copy(),
        error_estimate=estimate.error,
        stability=estimate.stability,
        timings={step: max(theirs[step] for _, theirs in everyone) for step in timings},
        per_rank=per_rank,
        _rank=comm.rank,
    )
