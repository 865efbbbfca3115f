"""Whether the modes of a port, continued into the mesh, solve the form.

They do if the form has the symbol diag(−κ², A) on the port, with the port's own κ and A, and no
term on the walls that meet it. Otherwise the port is a joint between two different guides. Let δa
be the difference of their forms per unit of length. To first order the joint reflects

    δa(u, u) / (4β² ∫ (n·An) ψ²)

of a mode u = ψ exp(iβz). That is estimated with moduli, facet by facet, so that nothing cancels. A
term does not count where the mode has died out, as in a PML around a dielectric guide.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.ports.modes import CrossSection, Modes
from slod_fenicsx.ports.port import FLAT, Port
from slod_fenicsx.ports.symbol import Symbols, Term
from slod_fenicsx.problem import integrals
from slod_fenicsx.support.parallel import concatenate_all, on_any_rank, reduce_all

#: Next to its cut-off a mode reflects at any joint. There |β²| counts as this share of κ²/A.
_NEAR_CUT_OFF = 1e-2
#: Two coefficients that differ by less than this share differ by rounding.
_SAME = 1e-12
#: A difference in phase between the axes of A, in radians, that points to a PML.
_TURNED = 1e-3

_OF_WALL = (
    "a has a term on a wall that meets the port, such as the impedance of a lining. A port knows "
    "hard and soft walls only, so end the lining at least one cell before it."
)
_OF_FLOW = (
    "a has a term with one derivative there, such as that of a mean flow or of a Bloch wavenumber. "
    "A port knows only kappa and A, so let that term end before it."
)
_OF_LAYER = (
    "a has a complex, anisotropic A there, as in a PML, where the mode has not died out. Keep the "
    "PML off the port's side and farther from the core, or ask only for the guided modes."
)


class Joint(NamedTuple):
    """What the difference between a form and a port does.

    Attributes:
        reflection: The most that it is estimated to reflect of a mode that was asked for.
        mode: The number of that mode in its port.
        cause: The likely term, and the cure.
    """

    reflection: float
    mode: int
    cause: str


class Guide:
    """A form on a port and on the walls that meet it. All methods are collective.

    The work of each comparison is proportional to the size of the port.

    Attributes:
        port: The port.
    """

    def __init__(
        self,
        numbered: ufl.Form,
        domains: list[integrals.Domain],
        Q: fem.FunctionSpace,
        section: CrossSection,
    ) -> None:
        """Find the terms at the port, in a form as `integrals.number_integrals` returns it.

        Q is the space of symbols that are constant on each cell.
        """
        port = section.port
        self.port = port
        self._section = section
        facets = _cells_and_facets(port)
        rule = port._ds.metadata()
        x = port.V.tabulate_dof_coordinates()[:, : len(port.normal)]
        self._heights = np.abs((x - port.centre) @ port.normal)
        self._places = section.places()

        in_medium = []
        on_port = []
        on_walls = []
        for integral in numbered.integrals():
            domain = domains[integral.subdomain_id()]
            integrand = integral.integrand()
            if domain.type == fem.IntegralType.cell:
                in_medium.append(Term(integrand, facets[np.isin(facets[:, 0], domain.entities)]))
            elif domain.type.name.endswith("facet"):
                is_on_port = np.isin(domain.entities[:, :2] @ [1, 1j], facets @ [1, 1j])
                on_port.append(Term(integrand, domain.entities[is_on_port]))
                on_walls.append(Term(integrand, domain.entities[self._is_wall(domain.entities)]))
        u, v = ufl.TrialFunction(port.V), ufl.TestFunction(port.V)
        own = ufl.inner(port.A * ufl.grad(u), ufl.grad(v)) - ufl.inner(
            port.kappa * port.kappa * u, v
        )
        self._own = Symbols(Q, [Term(own, facets)], facets[:, 0], rule)
        self._medium = Symbols(Q, in_medium, facets[:, 0], rule)
        self._closure = Symbols(Q, on_port, facets[:, 0], rule)
        self._to_facets = self._sums(facets) / _closures(port.V).shape[1]

        walls = np.vstack([facets[:0], *(term.facets[:, :2] for term in on_walls)])
        cells, which = np.unique(walls[:, 0], return_inverse=True)
        self._walls = Symbols(Q, on_walls, cells, rule)
        # This takes the mean on the rim, over the length of the wall's facets along the guide.
        sums = self._sums(walls)
        lengths = self._heights[_dofs_of(port.V, walls)].max(axis=1)
        weights = 1 / (sums.sum(axis=1) * lengths * np.bincount(which)[which])
        entries = (weights, (which, np.arange(len(walls))))
        self._to_walls = sp.csr_array(entries, shape=(len(cells), len(walls))) @ sums

    def _is_wall(self, facets: np.ndarray) -> np.ndarray:
        """Mark the facets that hold a free unknown of the port, and leave its plane."""
        port = self.port
        dofs = _dofs_of(port.V, facets)
        leaves = self._heights[dofs].max(axis=1) > 2 * FLAT * port.size
        return leaves & (self._places[dofs] >= 0).any(axis=1)

    def _sums(self, facets: np.ndarray) -> sp.csr_array:
        """Return the matrix that sums a function on the port over the unknowns of each facet."""
        places = self._places[_dofs_of(self.port.V, facets)]
        rows, columns = np.nonzero(places >= 0)
        entries = (np.ones(len(rows)), (rows, places[rows, columns]))
        return sp.csr_array(entries, shape=(len(facets), self._section.size))

    def is_closed(self) -> bool:
        """Tell whether the form has a term on the facets of the port, at the present values."""
        return on_any_rank(self._section.comm, self._closure.assemble().any())

    def joint(self, modes: Modes) -> Joint:
        """Compare the form with the port for the present values, at which these are its modes."""
        port = self.port
        comm = self._section.comm
        own = self._own.assemble()
        medium = self._medium.assemble()
        gaps = np.where(np.isclose(medium, own, rtol=_SAME, atol=0), 0, medium - own)
        intensities = np.abs(modes.shapes) ** 2
        on_facets = self._to_facets @ intensities
        normal_A = port.normal @ own[:, 1:, 1:] @ port.normal
        sums = np.vstack(
            [
                np.abs([normal_A, own[:, 0, 0]]) @ on_facets,
                _by_order(gaps) @ on_facets,
                _by_order(self._walls.assemble()) @ (self._to_walls @ intensities),
            ]
        )
        flux, of_kappa, *differences = reduce_all(comm, sums)
        # Each derivative of a mode counts as the largest wavenumber in it.
        squares = np.abs(modes.beta[: port.modes]) ** 2 + _SAME / port.size**2
        wavenumbers = np.sqrt(np.maximum(squares, of_kappa / flux))
        scale = 4 * flux * np.maximum(squares, _NEAR_CUT_OFF * wavenumbers**2)
        shares = np.reshape(differences, (2, 3, -1)) * wavenumbers ** np.c_[:3] / scale
        mode = int(shares.sum(axis=(0, 1)).argmax())
        (_, of_flow, _), of_walls = shares[..., mode]
        reflection = float(shares[..., mode].sum())
        if reflection == 0:
            cause = ""
        elif of_walls.sum() > reflection / 3:
            cause = _OF_WALL
        elif of_flow > reflection / 3:
            cause = _OF_FLOW
        else:
            weights = wavenumbers[mode] ** np.arange(3) @ _by_order(gaps) * on_facets[:, mode]
            worst = concatenate_all(comm, weights).argmax()
            on_worst = (concatenate_all(comm, each)[worst] for each in (medium, own))
            cause = _of_medium(*on_worst)
        return Joint(reflection, mode, cause)


def guides_of(a: ufl.Form, sections: list[CrossSection]) -> list[Guide]:
    """Return the form's guide at each port. Collective."""
    mesh = sections[0].port.V.mesh
    numbered, domains = integrals.number_integrals(a, mesh)
    Q = fem.functionspace(mesh, ("DG", 0, (mesh.geometry.dim + 1,) * 2))
    return [Guide(numbered, domains, Q, section) for section in sections]


def _by_order(symbols: np.ndarray) -> np.ndarray:
    """Return the (3, n) sizes of the terms with no, one and two derivatives."""
    moduli = np.abs(symbols)
    first = moduli[:, 0, 1:].max(axis=1) + moduli[:, 1:, 0].max(axis=1)
    return np.array([moduli[:, 0, 0], first, moduli[:, 1:, 1:].max(axis=(1, 2))])


def _of_medium(medium: np.ndarray, own: np.ndarray) -> str:
    """Say how the symbol of the form on one facet differs from that of the port."""
    # A stretch turns the phase of A one way along its axis, and the other way across it.
    turns = (medium * own.conj()).diagonal()[1:]
    if np.abs(np.angle(turns * turns[0].conj())).max() > _TURNED:
        return _OF_LAYER
    ratios = []
    for name, part in ("kappa²", np.s_[:1, :1]), ("A", np.s_[1:, 1:]):
        gaps = np.abs(medium - own)[part]
        if gaps.max() > _SAME * np.abs(own[part]).max():
            theirs, ours = medium[part].flat[gaps.argmax()], own[part].flat[gaps.argmax()]
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = np.real_if_close(theirs / ours)
            size = f"{ratio:.4g} times" if np.isfinite(ratio) else "not zero, unlike"
            ratios.append(f"its {name} is {size} the port's")
    return (
        f"a has another medium there: {', and '.join(ratios)}. Give the Port the same kappa and A "
        "as the form, with any loss or factor in them. A is 1 unless it is given."
    )


def _cells_and_facets(port: Port) -> np.ndarray:
    """Return the (n, 2) cell and local facet of each facet of a port."""
    topology = port.V.mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, port.facets)
    return pairs.reshape(-1, 2)


def _closures(V: fem.FunctionSpace) -> np.ndarray:
    """Return the local degrees of freedom on each facet of a cell."""
    return np.array(V.ufl_element().entity_closure_dofs[V.mesh.topology.dim - 1])


def _dofs_of(V: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    """Return the degrees of freedom on facets that are given by a cell and a local number."""
    return V.dofmap.list[facets[:, :1], _closures(V)[facets[:, 1]]]
