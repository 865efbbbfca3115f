"""The perfectly matched layer with an unbounded absorbing function."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from slod_fenicsx.physics.geometry import bounding_box, cell_widths, facet_vertices
from slod_fenicsx.physics.parameters import constant
from slod_fenicsx.physics.tuning import tuned_length
from slod_fenicsx.support import compat
from slod_fenicsx.support.cells import cell_midpoints
from slod_fenicsx.support.parallel import concatenate_all, on_any_rank

_SIDES = ("x-", "x+", "y-", "y+", "z-", "z+")

#: A point nearer to the outer boundary than this share of a cell is on it. Basix's default
#: rules, up to degree 14, have their points either there or at least five times as far away.
_TOUCHING = 1e-4

#: Such a point is taken to lie this share of a cell inside, amid the volume that it stands for.
_STAND_IN = 0.1

#: A point this near to the inner boundary, as a share of the width, is outside the layer.
_ROUNDING = 1e-10

Wavelength: TypeAlias = Callable[..., Any]
"""Maps an axis and the coefficients, by name, to 1/k for the longest wave along that axis.

The coefficients are UFL expressions, or arrays of values with the cells along the last axis.
"""


@dataclass(frozen=True)
class PML:
    """A perfectly matched layer inside the bounding box of the mesh.

    The coordinate normal to a side is stretched by s = 1 + (i/k)(1/δ - 1/width), where
    δ < width is the distance to that side. Since s is unbounded, there is no strength to tune.
    Close the layer with u = 0 on its outer boundary, by ``dirichlet_bc``.

    The wavenumber k is κ/sqrt(A), which is the paper's κ for A = 1. A layer is only matched if
    s does not vary along it. So where κ or A is not built from constants alone, k is the smallest
    wavenumber in that side's layer. In a solid k is that of the P wave, and for Maxwell's
    equations it is κ sqrt(εμ).

    k depends on the present values of the medium's Constants and Functions alone. The solvers and
    sweeps of this package find the place of the smallest wavenumber again after each change. If you
    assemble the form yourself, k follows every ``Constant`` at the place that was found last.

    Any quadrature rule will do: at its points on the outer boundary, δ is a tenth of a cell.

    Attributes:
        width: The thickness of the layer, in the units of the mesh.
        sides: The sides that absorb, out of "x-", "x+", "y-", "y+", "z-" and "z+", where "x-"
            is the side of lowest x. By default, all.
    """

    width: float
    _: KW_ONLY
    sides: Sequence[str] | None = None

    def __post_init__(self) -> None:
        """Refuse what is wrong on any mesh."""
        if isinstance(self.width, bool) or not isinstance(self.width, Real):
            raise TypeError(f"The PML width must be a real number, not {self.width!r}.")
        if not 0 < self.width < np.inf:
            raise ValueError(f"The PML width must be positive and finite, not {self.width}.")
        if self.sides is not None:
            sides = (self.sides,) if isinstance(self.sides, str) else tuple(self.sides)
            if not sides or any(side not in _SIDES for side in sides):
                raise ValueError(f"PML sides must be some of {_SIDES}, not {self.sides!r}.")
            object.__setattr__(self, "sides", tuple(side for side in _SIDES if side in sides))


def _walls(pml: PML, mesh: Mesh) -> list[tuple[str, int, float]]:
    """Return the name, the axis and the outer coordinate of each absorbing side. Collective."""
    box = bounding_box(mesh)
    available = _SIDES[: 2 * mesh.geometry.dim]
    walls = []
    for side in pml.sides or available:
        if side not in available:
            raise ValueError(f"This mesh has no PML side {side!r}. Choose from {available}.")
        axis, end = divmod(_SIDES.index(side), 2)
        walls.append((side, axis, float(box[end, axis])))
    for axis, length in enumerate(box[1] - box[0]):
        if sum(pml.width for wall in walls if wall[1] == axis) >= length:
            raise ValueError(
                f"A PML of width {pml.width:g} fills the mesh, whose length along {'xyz'[axis]} "
                f"is {length:g}. The layer lies inside the mesh: make it thinner."
            )
    return walls


def stretches(pml: PML, mesh: Mesh, wavelength: Wavelength, **medium: Expr) -> list[Expr]:
    """Return the stretch s of each axis, which is exactly 1 outside the layer. Collective."""
    result = [ufl.as_ufl(1)] * mesh.geometry.dim
    for side, axis, position in _walls(pml, mesh):
        depth = np.abs(cell_midpoints(mesh)[:, axis] - position)
        cells = np.flatnonzero(depth < pml.width)
        if not on_any_rank(mesh.comm, len(cells)):
            raise ValueError(
                f"The PML of width {pml.width:g} holds no cell on side {side!r}. "
                "Make it several cells wide."
            )
        length = tuned_length(mesh, cells, partial(wavelength, axis), medium, side)
        widths = cell_widths(mesh, cells, axis)
        thinnest = mesh.comm.allreduce(widths.min(initial=np.inf), op=MPI.MIN)
        outermost = concatenate_all(mesh.comm, widths[depth[cells] < widths])
        cell = np.median(outermost) if len(outermost) else thinnest
        absorption = _absorption(mesh, axis, position, pml.width, thinnest, cell)
        result[axis] += 1j * length * absorption
    return result


def _absorption(
    mesh: Mesh, axis: int, position: float, width: float, thinnest: float, cell: float
) -> Expr:
    """Return 1/δ - 1/width in one side's layer, given its thinnest and its usual outer cell."""

    def real(value: float) -> Expr:
        return ufl.real(constant(mesh, value))

    distance = abs(ufl.SpatialCoordinate(mesh)[axis] - real(position))
    touches = compat.less_than(distance, real(_TOUCHING * thinnest))
    delta = ufl.conditional(touches, real(_STAND_IN * min(cell, width)), distance)
    depth = real(width * (1 - _ROUNDING) - 8 * np.spacing(abs(position)))
    inside = compat.less_than(distance, depth)
    return ufl.conditional(inside, 1 / delta - 1 / real(width), 0)


def check_impedance_facets(pml: PML, mesh: Mesh, facets: npt.NDArray[np.int32]) -> None:
    """Refuse impedance facets on the layer's outer boundary, where s is infinite. Collective."""
    vertices = facet_vertices(mesh, facets)
    for side, axis, position in _walls(pml, mesh):
        on_wall = np.abs(vertices[:, :, axis] - position) < 1e-9 * pml.width
        if on_any_rank(mesh.comm, on_wall.all(axis=1).any()):
            raise ValueError(
                f"Side {side!r} has both a PML and an impedance condition. Give impedance the "
                "tags of other facets only, or leave that side out of the PML."
            )
