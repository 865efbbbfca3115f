"""Seeded random problems, from a grammar of spaces, measures, operators and coefficients.

Compiling takes far longer than solving. So `DRAWS_PER_FORM` consecutive seeds share the text of one
form, and differ in the mesh, the tags, the values, the conditions and the route.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode

import slod_fenicsx as slod

DRAWS_PER_FORM = 12
#: The cell, the parts of the element as (family, degree, is a vector), and how often it is drawn.
SPACES = [
    ("interval", [("P", 2, False)], 1),
    ("triangle", [("P", 1, False)], 4),
    ("triangle", [("P", 3, False)], 2),
    ("quadrilateral", [("P", 1, False)], 3),
    ("quadrilateral", [("P", 2, False)], 2),
    ("triangle", [("P", 1, True)], 3),
    ("triangle", [("N1curl", 1, False)], 2),
    ("triangle", [("N1curl", 2, False)], 1),
    ("quadrilateral", [("N1curl", 1, False)], 1),
    ("triangle", [("DG", 1, False)], 1),
    ("triangle", [("RT", 1, False)], 1),
    ("triangle", [("P", 2, False), ("P", 1, False)], 1),
    ("tetrahedron", [("P", 1, False)], 1),
    ("tetrahedron", [("N1curl", 1, False)], 1),
    ("hexahedron", [("P", 1, False)], 1),
]
#: The families that SLOD does not support, and what its refusal calls them.
UNSUPPORTED = {"DG": "a discontinuous space", "RT": "an H(div) space", "mixed": "a mixed space"}
MEASURES = ["dx", "dx(1)", "dx(1, 2)", "ds", "ds(1)", "other ds(1)", "listed ds", "dS", "dS(1)"]
OPERATORS = ["mass", "mass", "stiffness", "convection"]
COEFFICIENTS = [
    *("constant", "entry", "cellwise", "nodal", "component", "product", "exp", "quotient"),
    *("disc", "threshold", "wave", "conjugate", "modulus"),
]
ROUTES = [
    {},
    {"patches": "tiles"},
    {"patches": "tiles"},
    {"patches": "tiles", "tol": 1e-4},
    {"patches": "whole"},
    {"patches": "cells"},
]
CONDITIONS = ["none", "none", "zero", "constant", "function", "expression", "component", "of m"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def ranks_of(seed):
    """Return the number of ranks that a draw runs on."""
    return (1, 2, 1, 3, 1, 2)[seed % 6]


class Draw:
    """One problem. Every rank must make the same draws.

    Attributes:
        forms: The parts of the bilinear form `a`, each of which DOLFINx compiles as it is.
        parameters: The Constants and Functions in it.
        not_holomorphic: Those of them that it has no complex derivative by.
        in_conditions: Those that a Dirichlet value depends on.
        obstacles: How a refusal may name each part of it that SLOD does not support.
        description: What was drawn.
    """

    def __init__(self, seed, comm=MPI.COMM_WORLD):
        self.grammar = np.random.default_rng([0, seed // DRAWS_PER_FORM])
        self.rng = np.random.default_rng([1, seed])
        weights = np.array([space[2] for space in SPACES])
        cell, parts, _ = SPACES[self.grammar.choice(len(SPACES), p=weights / weights.sum())]
        self.family = parts[0][0] if len(parts) == 1 else "mixed"
        self._make_mesh(comm, cell, parts[0][1])
        elements = [
            basix.ufl.element(family, cell, degree, shape=(self.dim,) if is_vector else None)
            for family, degree, is_vector in parts
        ]
        element = elements[0] if len(parts) == 1 else basix.ufl.mixed_element(elements)
        self.V = fem.functionspace(self.mesh, element)
        self.description = [cell, parts]
        self.parameters = []
        self.not_holomorphic = []
        self.in_conditions = []
        self.obstacles = [UNSUPPORTED[self.family]] if self.family in UNSUPPORTED else []
        self._make_form()
        self._make_conditions()
        self.options = pick(self.rng, ROUTES)
        self.gives_coarse_mesh = self.rng.random() < 0.8
        self.description += [self.options, f"coarse mesh given: {self.gives_coarse_mesh}"]

    def _make_mesh(self, comm, cell, degree):
        """Make a box of unit coarse cells, with its inner vertices moved now and then."""
        self.dim = dim = dolfinx.mesh.cell_dim(CellType[cell])
        self.size = self.rng.integers(*{1: (20, 40), 2: (10, 14), 3: (3, 5)}[dim], dim)
        if dim == 3:
            self.size[0] = 10
        cells = list(self.size * (2 if degree > 1 or dim == 3 else self.rng.integers(3, 5)))
        ghosts = {"ghost_mode": GhostMode.shared_facet}
        if dim == 1:
            self.mesh = dolfinx.mesh.create_interval(
                comm, 3 * cells[0], [0, self.size[0]], **ghosts
            )
        else:
            make = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
            self.mesh = make(comm, [[0] * dim, self.size], cells, CellType[cell], **ghosts)
        x = self.mesh.geometry.x[:, :dim]
        is_inner = (x > 1e-9) & (x < self.size - 1e-9)
        x += pick(self.rng, [0, 0.04]) * is_inner * np.sin(17 * x[:, ::-1] + 5 * x)

    def smooth(self, shape=()):
        """Return a random complex function of points, with values near one."""
        waves = self.rng.normal(size=(int(np.prod(shape)), 3))
        return lambda x: 1 + 0.3 * np.sin(2 * waves @ x) + 0.05j * np.cos(waves @ x) ** 2

    def constant(self, shape=()):
        values = self.rng.uniform(0.7, 1.3, shape) + 0.05j * self.rng.random(shape)
        self.parameters.append(fem.Constant(self.mesh, np.array(values)))
        return self.parameters[-1]

    def function(self, family, degree, shape=()):
        function = fem.Function(fem.functionspace(self.mesh, (family, degree, shape)))
        function.interpolate(self.smooth(shape))
        self.parameters.append(function)
        return function

    def tags(self, dim):
        """Tag the entities of a dimension 1, 2 or 3, in random stripes."""
        topology = self.mesh.topology
        topology.create_connectivity(dim, self.dim)
        index_map = topology.index_map(dim)
        entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        x = dolfinx.mesh.compute_midpoints(self.mesh, dim, entities)
        stripes = np.floor(x @ self.rng.normal(size=3) + self.rng.random()) % 3
        return dolfinx.mesh.meshtags(self.mesh, dim, entities, 1 + stripes.astype(np.int32))

    def _one_sided_facets(self):
        """List some interior facets, each from the side of its lower cell. That may be a ghost."""
        topology = self.mesh.topology
        facets = self.tags(self.dim - 1).find(1)
        topology.create_connectivity(self.dim, self.dim - 1)
        facets = facets[facets < topology.index_map(self.dim - 1).size_local]
        facets = np.setdiff1d(facets, dolfinx.mesh.exterior_facet_indices(topology))
        pairs = fem.compute_integration_domains(fem.IntegralType.interior_facet, topology, facets)
        pairs = pairs.reshape(-1, 2, 2)
        x = dolfinx.mesh.compute_midpoints(self.mesh, self.dim, pairs[:, :, 0].flatten())
        lower = (x.reshape(-1, 2, 3) @ [1, 0.71, 0.37]).argmin(axis=1)
        sides = pairs[np.arange(len(pairs)), lower]
        has_ghosts = (sides[:, 0] >= topology.index_map(self.dim).size_local).any()
        if self.mesh.comm.allreduce(bool(has_ghosts), op=MPI.LOR):
            self.obstacles.append("ghost cells")
        return [(1, sides.ravel())]

    def _coefficient(self, name):
        x = ufl.SpatialCoordinate(self.mesh)
        if name in ("conjugate", "modulus"):
            m = self.constant() if name == "conjugate" else self.function("DG", 0)
            self.not_holomorphic.append(m)
            return ufl.conj(m) if name == "conjugate" else abs(m)
        makers = {
            "constant": self.constant,
            "entry": lambda: self.constant((2,))[1],
            "cellwise": lambda: self.function("DG", 0),
            "nodal": lambda: self.function("P", 2),
            "component": lambda: self.function("DG", 0, (2,))[1],
            "product": lambda: self.constant() * self.function("P", 1),
            "exp": lambda: ufl.exp(self.function("P", 1) - 1),
            "quotient": lambda: self.kappa / self.function("DG", 0),
            "disc": lambda: ufl.conditional(
                ufl.lt(ufl.real(ufl.dot(x, x)), 30), self.constant(), 1
            ),
            "threshold": lambda: ufl.conditional(
                ufl.gt(ufl.real(x[0]), 4.37), self.function("P", 1) ** 2, 0.5
            ),
            "wave": lambda: ufl.cos(self.constant() * x[0] / 10),
        }
        return makers[name]()

    def _make_form(self):
        u = ufl.TrialFunction(self.V)
        v = ufl.TestFunction(self.V)
        derivative = {"N1curl": ufl.curl, "RT": ufl.div}.get(self.family, ufl.grad)
        dx = ufl.Measure("dx", self.mesh, subdomain_data=self.tags(self.dim))
        ds = ufl.Measure("ds", self.mesh, subdomain_data=self.tags(self.dim - 1))
        dS = ufl.Measure("dS", self.mesh, subdomain_data=self.tags(self.dim - 1))
        self.kappa = self.constant()
        stiffness = ufl.inner(derivative(u), derivative(v))
        # The loss keeps the problem well conditioned, whatever small terms are added.
        main = (stiffness - (1 + 0.3j) * self.kappa**2 * ufl.inner(u, v)) * dx
        if self.family == "DG":
            main += 30 * ufl.inner(ufl.jump(u), ufl.jump(v)) * dS
        self.forms = [main]
        for _ in range(self.grammar.integers(1, 4)):
            where = pick(self.grammar, MEASURES)
            operator = pick(self.grammar, OPERATORS)
            name = pick(self.grammar, COEFFICIENTS)
            degree = pick(self.grammar, [None, None, 1, 3])
            self.description.append(f"{name} {operator} {where}, degree {degree}")
            coefficient = 0.1 * self._coefficient(name)
            trial, test = {
                "mass": (-1j * u, v),
                "stiffness": (derivative(u), derivative(v)),
                "convection": (0.3j * u.dx(0), v),
            }[operator]
            if where.startswith("dS"):
                # A Constant needs no restriction.
                coefficient = coefficient if name in ("constant", "entry") else ufl.avg(coefficient)
                mean = ufl.jump if operator == "stiffness" else ufl.avg
                trial = 0.2 * mean(trial)
                test = mean(test)
            integrand = ufl.inner(coefficient * trial, test)
            if where == "other ds(1)":
                measure = ds(1, subdomain_data=self.tags(self.dim - 1), degree=degree)
                self.forms.append(integrand * measure)
            elif where == "listed ds":
                measure = ds(1, subdomain_data=self._one_sided_facets(), degree=degree)
                self.forms.append(0.2 * integrand * measure)
            else:
                tags = {"(1)": 1, "(1, 2)": (1, 2)}.get(where[2:], "everywhere")
                measure = {"dx": dx, "ds": ds, "dS": dS}[where[:2]]
                self.forms[0] += integrand * measure(tags, degree=degree)
        self.a = sum(self.forms[1:], self.forms[0])

    def _make_conditions(self):
        name = pick(self.rng, CONDITIONS)
        V = self.V
        if name == "component" or self.family == "mixed":
            V = V.sub(0) if V.num_sub_spaces else V
        self.description.append(f"condition {name}")
        self.bcs = []
        if name == "none" or self.family == "DG":
            return
        shape = tuple(V.value_shape)
        ones = ufl.as_vector([1] * shape[0]) if shape else 1
        tags = slod.tag_boundary(self.mesh, {1: lambda x: x[0] < 1e-9})
        value = 0
        if name in ("constant", "component"):
            value = fem.Constant(self.mesh, np.full(shape, 0.3 + 0.1j))
        elif name == "function":
            value = fem.Function(fem.functionspace(self.mesh, V.ufl_element()))
            value.interpolate(self.smooth(shape))
        elif name == "expression":
            value = (
                fem.Constant(self.mesh, 0.2 + 0j)
                * ones
                * ufl.cos(ufl.SpatialCoordinate(self.mesh)[self.dim - 1])
            )
        elif name == "of m":
            value = self.kappa * ones
            self.in_conditions.append(self.kappa)
        # The reference makes the condition anew, where the solver has to follow a change.
        self.make_condition = lambda: slod.dirichlet_bc(V, value, facet_tags=tags, tags=1)
        self.bcs = [self.make_condition()]

    def fresh_conditions(self):
        return [self.make_condition()] if self.bcs else []

    def points(self, count):
        return self.rng.uniform(0.02, 0.98, (count, self.dim)) * self.size

    def load(self):
        """Return a linear form."""
        shape = tuple(self.V.value_shape)
        f = fem.Function(fem.functionspace(self.mesh, ("DG", 0, shape)))
        f.interpolate(self.smooth(shape))
        return ufl.inner(f, ufl.TestFunction(self.V)) * ufl.dx

    def solver(self):
        coarse = slod.CoarseMesh.boxes(self.mesh, 1.0) if self.gives_coarse_mesh else None
        # The limit keeps a hard draw from taking minutes. It then warns.
        return slod.Solver(self.a, coarse, self.bcs, memory_limit=3e8, **self.options)
