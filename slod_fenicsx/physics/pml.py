"""The perfectly matched layer with an unbounded absorbing function."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from slod_fenicsx.physics.geometry import bounding_box, cell_midpoints, facet_vertices
from slod_fenicsx.physics.parameters import constant, is_uniform, midpoint_values
from slod_fenicsx.support.parallel import on_any_rank

_SIDES = ("x-", "x+", "y-", "y+", "z-", "z+")


@dataclass(frozen=True)
class PML:
    """A perfectly matched layer inside the bounding box of the mesh.

    The coordinate normal to a side is stretched by s = 1 + (i/k)(1/δ - 1/width), where
    δ < width is the distance to that side. Since s is unbounded, there is no strength to tune.
    Close the layer with u = 0 on its outer boundary, by ``dirichlet_bc``.

    The wavenumber k is κ/sqrt(A), which is the paper's κ for A = 1. A layer is only matched if
    s does not vary along it. So where κ or A is not built from constants alone, k is the smallest
    wavenumber in that side's layer at the time when the form is made.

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


def stretches(pml: PML, mesh: Mesh, kappa: Expr, A: Expr) -> list[Expr]:
    """Return the stretch s of each axis, which is exactly 1 outside the layer. Collective."""
    x = ufl.SpatialCoordinate(mesh)
    width = ufl.real(constant(mesh, pml.width))
    kappa_values, A_values = midpoint_values(mesh, kappa), midpoint_values(mesh, A)
    result = [ufl.as_ufl(1)] * mesh.geometry.dim
    for side, axis, position in _walls(pml, mesh):
        inside = np.abs(cell_midpoints(mesh, axis) - position) < pml.width
        if not on_any_rank(mesh.comm, inside.any()):
            raise ValueError(
                f"The PML of width {pml.width:g} holds no cell on side {side!r}. "
                "Make it several cells wide."
            )
        A_normal = A_values[inside, axis, axis] if A.ufl_shape else A_values[inside]
        if on_any_rank(mesh.comm, not (kappa_values[inside].all() and A_normal.all())):
            raise ValueError(f"kappa and A must not vanish in the PML, but do on side {side!r}.")
        if is_uniform(kappa, A):
            wavelength = ufl.sqrt(A[axis, axis] if A.ufl_shape else A) / kappa  # over 2π
        else:
            # A wave decays as δ^(its wavenumber / k). Elements resolve powers from 1 upwards.
            longest = np.abs(np.sqrt(A_normal) / kappa_values[inside]).max(initial=0)
            wavelength = constant(mesh, mesh.comm.allreduce(longest, op=MPI.MAX))
        distance = abs(x[axis] - ufl.real(constant(mesh, position)))
        absorption = ufl.conditional(ufl.lt(distance, width), 1 / distance - 1 / width, 0)
        result[axis] += 1j * wavelength * absorption
    return result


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
