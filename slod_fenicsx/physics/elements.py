"""The basis functions of any DOLFINx space, in terms of the Basix elements that it is made of.

A mixed element lists the dofs and the components of its sub-elements one after the other. A
blocked element repeats a scalar element for each component, and interleaves the dofs. So every
space is a list of factors, each of them one Basix element with its place in that numbering.
"""

import math
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from slod_fenicsx.physics.location import Location, left_inverse


@dataclass(frozen=True)
class Factor:
    """A part of a space that is not mixed: one Basix element, or a block of copies of it.

    Attributes:
        space: The subspace, or the whole space if that is not mixed.
        first_dof: The number of its first dof, among the unrolled dofs of a cell.
        first_component: The number of its first component, among the flattened ones.
    """

    space: fem.FunctionSpace
    first_dof: int
    first_component: int

    def tabulate(self, where: Location) -> np.ndarray:
        """Return the Basix element's physical values at m > 0 points, (m, dofs, components)."""
        element = self.space.element
        reference = element.basix_element
        values = np.ascontiguousarray(reference.tabulate(0, where.reference)[0])
        if element.needs_dof_transformations:
            orientations = self.space.mesh.topology.get_cell_permutation_info()[where.cells]
            element.T_apply(values.reshape(-1), orientations, values.shape[2])
        if reference.map_type == basix.MapType.identity:
            return values
        J = where.jacobians
        if J.shape[1] == J.shape[2]:
            determinants = np.linalg.det(J)
        else:
            determinants = np.sqrt(np.linalg.det(J.transpose(0, 2, 1) @ J))
        if reference.map_type == basix.MapType.L2Piola:
            return values / determinants[:, None, None]
        return reference.push_forward(values, J, determinants, left_inverse(J))

    def place(self, dofs: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Renumber k pairs (dof, component) of the Basix element as those of the whole space.

        Returns:
            The unrolled dofs within a cell and the flattened components, both (k, copies). A
            blocked element has one copy for each of its components, and any other a single one.
        """
        element = self.space.ufl_element()
        if element.is_symmetric:
            # The entries (i, j) and (j, i) share their dofs. The lower triangle is stored by rows.
            column, row = np.sort(np.indices(self.space.value_shape).reshape(2, -1), axis=0)
            in_block = row * (row + 1) // 2 + column
        else:
            in_block = np.arange(element.block_size)
        return (
            self.first_dof + element.block_size * dofs[:, None] + in_block,
            self.first_component + components[:, None] + np.arange(len(in_block)),
        )


def factors(V: fem.FunctionSpace, first_dof: int = 0, first_component: int = 0) -> list[Factor]:
    """Return the parts of a space that are not mixed, in the order of their components."""
    if not V.ufl_element().is_mixed:
        return [Factor(V, first_dof, first_component)]
    found = []
    for i in range(V.num_sub_spaces):
        subspace = V.sub(i)
        found += factors(subspace, first_dof, first_component)
        first_dof += subspace.element.space_dimension
        first_component += math.prod(subspace.value_shape)
    return found


def has_quadrature_element(V: fem.FunctionSpace) -> bool:
    """Tell whether a space, or a part of it, has values at quadrature points only."""
    return any(factor.space.ufl_element().is_quadrature for factor in factors(V))
