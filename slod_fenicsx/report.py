"""What a solver and a sweep tell about themselves."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slod_fenicsx.settings import WHOLE


class _Table(NamedTuple):
    """What a report shows. The names of parts of a sum start with two spaces."""

    title: str
    rows: Mapping[str, str]
    reason: str


class _Shown:
    """Shows a report in a terminal and in a notebook."""

    _rank: int = 0

    def _table(self) -> _Table:
        raise NotImplementedError

    def show(self) -> None:
        """Print the report once, however many ranks call this."""
        if self._rank == 0:
            print(self, flush=True)

    def __repr__(self) -> str:
        title, rows, reason = self._table()
        lines = [f"  {name:<24}{value}" for name, value in rows.items()]
        return "\n".join([title, *lines, reason])

    def _repr_html_(self) -> str:
        title, rows, reason = self._table()
        cell = '<td style="text-align: left; white-space: pre">{}</td>'
        lines = [
            f"<tr>{cell.format(html.escape(name))}{cell.format(html.escape(value))}</tr>"
            for name, value in rows.items()
        ]
        heading = f"<p><strong>{html.escape(title)}</strong></p>"
        return f"{heading}<table>{''.join(lines)}</table><p>{html.escape(reason)}</p>"


@dataclass(frozen=True, repr=False, eq=False)
class Report(_Shown):
    """Sizes, timings and error indicators of the offline phase. The same on every rank.

    Attributes:
        method: "slod" or "lod".
        patches: "tiles"; "cells", the paper's; or "whole" for the direct route. That has no basis:
            its coarse unknowns are the fine ones, its σ is zero, and its error is that of rounding.
        reason: Why this route ran, in one sentence. If tiles were left for their cost, it says
            from about how many sources they would pay.
        iterates: Whether answers are checked on the fine problem and improved there, since the
            basis alone may miss the target.
        memory: The bytes that the solver holds, on its largest rank.
        local_solver: The route of the patch problems: "condensed" or "submesh".
        symmetric: Whether the form is complex symmetric. If not, the test space took patch solves.
        fine_unknowns: The dimension of the fine space.
        coarse_cells: The number of coarse cells.
        coarse_unknowns: The number of basis functions; at least one for each source.
        patches_solved: The number of distinct patch problems, summed over the ranks. After a
            local change of a coefficient, only those that it touched.
        H_kappa: The largest Hκ, with κ read off the form; NaN on the direct route without a coarse
            mesh, or for a problem that SLOD does not support.
        oversampling: (coarse_cells,) the order ℓ of each cell's patch.
        sigma: (coarse_cells,) the indicator σ_T: the flux of a basis function relative to its
            source, in dual norms; the largest on the cell's patch. It depends on neither units
            nor h. NaN for the LOD.
        local_error: (coarse_cells,) the relative localization error around each cell.
        error_estimate: The estimated relative error of a solve, in the energy norm. If the solver
            iterates, it is at most the target, and holds for the field at each place too.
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
    reason: str = ""
    memory: int = 0
    iterates: bool = False

    @property
    def offline_time(self) -> float:
        """The seconds of all steps together."""
        return sum(self.timings.values())

    def _table(self) -> _Table:
        ranks = len(self.per_rank["cells"])
        rows = {"fine unknowns": f"{self.fine_unknowns:,}"}
        if self.patches == WHOLE:
            title = f"Solved whole, by MUMPS as {'LDLᵀ' if self.symmetric else 'LU'}"
        else:
            title = f"{self.method.upper()} on {self.patches}, {self.local_solver} route"
            rows |= self._rows_of_basis()
        rows["estimated error"] = f"{self.error_estimate:.1e}"
        rows["memory"] = f"{self.memory / 1e6:,.0f} MB"
        rows["offline time"] = f"{self.offline_time:.2f} s"
        rows |= {f"  {step}": f"{seconds:.2f} s" for step, seconds in self.timings.items()}
        return _Table(f"{title}, {ranks} rank{'s' * (ranks > 1)}", rows, self.reason)

    def _rows_of_basis(self) -> dict[str, str]:
        orders = zip(*np.unique(self.oversampling, return_counts=True), strict=True)
        rows = {
            "coarse unknowns": f"{self.coarse_unknowns:,} on {self.coarse_cells:,} cells",
            "Hκ": f"{self.H_kappa:.3g}",
            "oversampling ℓ": ", ".join(f"{order} on {count:,} cells" for order, count in orders),
            "patch problems solved": f"{self.patches_solved:,}",
            "test space": "conjugate" if self.symmetric else "adjoint",
        }
        if not np.isnan(self.sigma).any():
            median = np.median(self.sigma)
            rows["indicator σ"] = f"median {median:.1e}, largest {self.sigma.max():.1e}"
        rows["stability"] = f"{self.stability:.3g}"
        if self.iterates:
            rows["answers"] = "iterated on the fine residual"
        return rows


@dataclass(frozen=True, repr=False, eq=False)
class SweepReport(_Shown):
    """What a sweep has done so far.

    Attributes:
        patches: "tiles" or "cells"; or "whole" if the whole band is on the direct route.
        reason: Why this route ran, in one sentence.
        nodes: The number of values at which a basis stands; zero on the direct route.
        error_estimate: The largest estimated relative error of the data, among the values that
            have been asked for and those that the sweep tried when it was built.
        direct_solves: The number of values at which the fine matrix has been factored.
        fine_unknowns: The dimension of the fine space.
        coarse_unknowns: The number of basis functions; zero on the direct route.
        timings: Seconds per step, on this rank.
    """

    patches: str
    reason: str
    nodes: int
    error_estimate: float
    direct_solves: int
    fine_unknowns: int
    coarse_unknowns: int
    timings: Mapping[str, float]
    _rank: int = 0

    def _table(self) -> _Table:
        rows = {"fine unknowns": f"{self.fine_unknowns:,}"}
        if self.patches != WHOLE:
            rows |= {"coarse unknowns": f"{self.coarse_unknowns:,}", "nodes": str(self.nodes)}
        rows["values solved directly"] = str(self.direct_solves)
        rows["estimated error"] = f"{self.error_estimate:.1e}"
        rows["time"] = f"{sum(self.timings.values()):.2f} s"
        rows |= {f"  {step}": f"{seconds:.2f} s" for step, seconds in self.timings.items()}
        title = "Sweep by MUMPS" if self.patches == WHOLE else f"Sweep on {self.patches}"
        return _Table(title, rows, self.reason)
