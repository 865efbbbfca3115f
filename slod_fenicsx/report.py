"""What a solver and a sweep tell about themselves."""

import html
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.settings import WHOLE


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Report:
    """The route, sizes, timings and error indicators of a solver or a sweep.

    A network counts as a sweep here. What does not exist is None. The direct route has no basis,
    and so none of the attributes that describe one. A sweep has many bases, and gives only their
    `method` and `coarse_unknowns`. All ranks have the same report, but for a sweep's `timings`.

    Attributes:
        patches: "tiles"; "cells", the paper's; or "whole" for the direct route. A sweep says
            "whole" if all of its band is on that route.
        reason: Why this route ran, in one sentence. If tiles were left for their cost, it says
            from about how many sources they would pay.
        fine_unknowns: The dimension of the fine space.
        error_estimate: The estimated relative error of a solve, in the energy norm. If the solver
            iterates, it is at most the target, and holds for the field at each place too. On the
            direct route it is that of rounding. For a sweep it is the largest error of the data,
            among the values that have been asked for since the problem last changed.
        field_error_estimate: The largest error of the fields that a sweep has given, if any.
        gradient_error_estimate: The same for the products with its Jacobians.
        timings: Seconds per step: on the slowest rank, or for a sweep on this one.
        iterates: Whether answers are checked on the fine problem and improved there, since the
            basis alone may miss the target.
        memory: The bytes that a solver holds in arrays and factors, on its largest rank.
        symmetric: Whether a solver's form is complex symmetric. If not, the test space of a basis
            took patch solves.
        coarse_cells: The number of cells of a solver's coarse mesh, if it has one.
        H_kappa: The largest Hκ on that mesh, with κ read off the form, if SLOD supports it.
        patches_solved: The number of distinct patch problems of a solver, summed over the ranks.
            After a local change of a coefficient, only those that it touched.
        method: "slod" or "lod".
        coarse_unknowns: The number of basis functions; at least one for each source.
        local_solver: What solved the patch problems: "condensed" or "submesh".
        oversampling: (coarse_cells,) the order ℓ of each cell's patch.
        sigma: (coarse_cells,) the indicator σ_T: the flux of a basis function relative to its
            source, in dual norms; the largest on the cell's patch. It depends on neither units
            nor h. The LOD has none.
        local_error: (coarse_cells,) the relative localization error around each cell.
        stability: How much larger the coefficients of a solution are than the solution; about 1
            for a good basis. Its square is a lower bound of the paper's Riesz constant.
        per_rank: Each rank's share of a basis: its "cells", "halo_cells" and "patches_solved", and
            the "bytes_sent" in arrays.
        nodes: The number of values at which a sweep has a basis.
        direct_solves: The number of values at which a sweep has factored the fine matrix.
    """

    patches: str
    reason: str
    fine_unknowns: int
    error_estimate: float
    timings: Mapping[str, float]
    field_error_estimate: float | None = None
    gradient_error_estimate: float | None = None
    iterates: bool = False
    memory: int | None = None
    symmetric: bool | None = None
    coarse_cells: int | None = None
    H_kappa: float | None = None
    patches_solved: int | None = None
    method: str | None = None
    coarse_unknowns: int | None = None
    local_solver: str | None = None
    oversampling: np.ndarray | None = None
    sigma: np.ndarray | None = None
    local_error: np.ndarray | None = None
    stability: float | None = None
    per_rank: Mapping[str, list[int]] | None = None
    nodes: int | None = None
    direct_solves: int | None = None
    _rank: int
    _num_ranks: int

    @property
    def offline_time(self) -> float:
        """The seconds of all steps together."""
        return sum(self.timings.values())

    def show(self) -> None:
        """Print the report once, however many ranks call this."""
        if self._rank == 0:
            print(self, flush=True)

    def __repr__(self) -> str:
        lines = [f"  {name:<24}{value}" for name, value in self._rows().items()]
        return "\n".join([self._title(), *lines, self.reason])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left; white-space: pre">{}</td>'
        lines = [
            f"<tr>{cell.format(html.escape(name))}{cell.format(html.escape(value))}</tr>"
            for name, value in self._rows().items()
        ]
        heading = f"<p><strong>{html.escape(self._title())}</strong></p>"
        return f"{heading}<table>{''.join(lines)}</table><p>{html.escape(self.reason)}</p>"

    @property
    def _is_of_sweep(self) -> bool:
        return self.nodes is not None

    def _title(self) -> str:
        if self._is_of_sweep:
            route = "Sweep by MUMPS" if self.patches == WHOLE else f"Sweep on {self.patches}"
        elif self.method is None:
            route = f"Solved whole, by MUMPS as {'LDLᵀ' if self.symmetric else 'LU'}"
        else:
            route = f"{self.method.upper()} on {self.patches}, {self.local_solver} solver"
        return f"{route}, {self._num_ranks} rank{'s' * (self._num_ranks > 1)}"

    def _rows(self) -> dict[str, str]:
        """Return what is shown. The names of the parts of a sum start with two spaces."""
        rows = {"fine unknowns": f"{self.fine_unknowns:,}"}
        if self.coarse_unknowns is not None:
            rows["coarse unknowns"] = f"{self.coarse_unknowns:,}"
        if self.oversampling is not None:
            rows["coarse unknowns"] += f" on {self.coarse_cells:,} cells"
            rows |= self._rows_of_basis(self.oversampling)
        if self.nodes:
            rows["nodes"] = str(self.nodes)
        if self.direct_solves is not None:
            rows["values solved directly"] = str(self.direct_solves)
        if self.iterates:
            rows["answers"] = "iterated on the fine residual"
        rows["estimated error"] = f"{self.error_estimate:.1e}"
        if self.field_error_estimate is not None:
            rows["the same of fields"] = f"{self.field_error_estimate:.1e}"
        if self.gradient_error_estimate is not None:
            rows["the same of gradients"] = f"{self.gradient_error_estimate:.1e}"
        if self.memory is not None:
            rows["memory"] = f"{self.memory / 1e6:,.0f} MB"
        rows["time" if self._is_of_sweep else "offline time"] = f"{self.offline_time:.2f} s"
        return rows | {f"  {step}": f"{seconds:.2f} s" for step, seconds in self.timings.items()}

    def _rows_of_basis(self, oversampling: np.ndarray) -> dict[str, str]:
        orders = zip(*np.unique(oversampling, return_counts=True), strict=True)
        rows = {
            "Hκ": f"{self.H_kappa:.3g}",
            "oversampling ℓ": ", ".join(f"{order} on {count:,} cells" for order, count in orders),
            "patch problems solved": f"{self.patches_solved:,}",
            "test space": "conjugate" if self.symmetric else "adjoint",
        }
        if self.sigma is not None:
            median = np.median(self.sigma)
            rows["indicator σ"] = f"median {median:.1e}, largest {self.sigma.max():.1e}"
        rows["stability"] = f"{self.stability:.3g}"
        return rows
