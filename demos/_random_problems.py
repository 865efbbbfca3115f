"""Seeded random problems for `campaign.py`.

Every number is held in a Function or a Constant, so that each kind of element compiles once.
The coarse cells have the size H = 1.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import slod_fenicsx as slod

#: Per equation: the cell, the degree, the fine cells along a coarse one, and how often it is drawn.
ELEMENTS = {
    "acoustic": [
        (CellType.quadrilateral, 1, 4, 6),
        (CellType.quadrilateral, 1, 8, 1),
        (CellType.triangle, 1, 4, 4),
        (CellType.triangle, 2, 2, 3),
        (CellType.quadrilateral, 2, 2, 3),
        (CellType.quadrilateral, 3, 2, 2),
        (CellType.hexahedron, 1, 2, 0.4),
        (CellType.tetrahedron, 1, 2, 0.3),
    ],
    "elastic": [
        (CellType.quadrilateral, 1, 4, 6),
        (CellType.triangle, 2, 2, 4),
        (CellType.hexahedron, 1, 2, 0.2),
    ],
    "electromagnetic": [
        (CellType.quadrilateral, 1, 4, 5),
        (CellType.triangle, 1, 4, 3),
        (CellType.triangle, 2, 2, 2),
        (CellType.hexahedron, 1, 2, 0.2),
    ],
}


@dataclass(frozen=True)
class Problem:
    """A problem with one load. Errors count where the weights `kappa` and `A` do not vanish."""

    equation: str
    features: dict[str, Any]
    a: ufl.Form
    bcs: list[fem.DirichletBC]
    coarse: slod.CoarseMesh
    load: Any
    tol: float | None
    kappa: fem.Function
    A: fem.Function


class Draw:
    """The mesh of one problem, and random fields on it."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.equation = str(rng.choice(list(ELEMENTS), p=[0.76, 0.12, 0.12]))
        choices = ELEMENTS[self.equation]
        odds = np.array([choice[-1] for choice in choices])
        cell, self.degree, self.m, _ = choices[rng.choice(len(choices), p=odds / odds.sum())]
        self.dim = dim = dolfinx.mesh.cell_dim(cell)
        self.size = rng.integers(10, 21, 2) * (3 if self.chance(0.02) else 1)
        if dim == 3:
            self.size = np.array([rng.integers(10, 14), *rng.integers(5, 7, 2)])
        make = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
        self.mesh = make(MPI.COMM_SELF, [[0] * dim, self.size], list(self.m * self.size), cell)
        self.features: dict[str, Any] = {"dim": dim, "cell": cell.name, "degree": self.degree}
        self.features["coarse cells"] = int(self.size.prod())
        if cell == CellType.triangle and self.m > 2:
            x = self.mesh.geometry.x[:, :dim]
            x += ((x > 0) & (x < self.size - 1e-9)) * rng.uniform(-0.25, 0.25, x.shape) / self.m
        cells = np.arange(self.mesh.topology.index_map(dim).size_local, dtype=np.int32)
        self.x = dolfinx.mesh.compute_midpoints(self.mesh, dim, cells)[:, :dim]

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def maybe(self, name: str, probability: float, low: float, high: float, otherwise: float):
        """Now and then draw a feature, uniformly in its logarithm, and note it."""
        if not self.chance(probability):
            return otherwise
        self.features[name] = float(low * (high / low) ** self.rng.random())
        return self.features[name]

    def field(self, values: Any, shape: tuple[int, ...] = ()) -> fem.Function:
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, shape)))
        function.x.array.reshape(-1, *shape)[function.function_space.dofmap.list[:, 0]] = values
        return function

    def pattern(self) -> np.ndarray:
        """Return a number between 0 and 1 for each fine cell."""
        rng, x = self.rng, self.x
        name = self.features["medium"] = str(rng.choice(["pixels", "phases", "layers", "channels"]))
        pixel = (x * self.m / rng.integers(1, self.m + 1)).astype(int)
        noise = rng.random(pixel.max(axis=0) + 1)[tuple(pixel.T)]
        if name == "layers":
            normal = rng.normal(size=self.dim)
            return rng.random(64)[(x @ normal / np.linalg.norm(normal) // 0.7).astype(int) % 64]
        if name == "channels":
            fine = (x * self.m).astype(int) % rng.integers(2 * self.m, 5 * self.m)
            return 1.0 * ((fine == 1).sum(axis=1) >= self.dim - 1)
        return noise if name == "pixels" else 1.0 * (noise < rng.uniform(0.1, 0.5))


def acoustic(draw: Draw, kappa: float, pml: slod.PML | None) -> tuple[ufl.Form, Any, Any]:
    """Return the form, and the weights of the values and the derivatives in its norm."""
    V, dim = fem.functionspace(draw.mesh, ("Lagrange", draw.degree)), draw.dim
    stiffness = draw.maybe("contrast", 0.7, 2, 1e4, 1) ** draw.pattern()
    turn = np.linalg.qr(draw.rng.normal(size=(dim, dim))).Q
    tensor = turn * [draw.maybe("anisotropy", 0.2, 2, 20, 1), *[1] * (dim - 1)] @ turn.T
    mach = turn[0] * draw.maybe("mean flow", 0.12, 0.1, 0.6, 0)
    # Upstream, waves are shorter.
    kappa *= 1 - np.linalg.norm(mach)
    A = draw.field(stiffness[:, None, None] * tensor, (dim, dim))
    k = fem.Constant(draw.mesh, kappa * (1 + 1j * draw.maybe("loss", 0.3, 0.01, 0.3, 0)))
    a = slod.helmholtz_form(V, k, A=A, pml=pml)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if mach.any():
        M = fem.Constant(draw.mesh, mach + 0j)
        du, dv = ufl.dot(M, ufl.grad(u)), ufl.dot(M, ufl.grad(v))
        a += (ufl.inner(-1j * k * du, v) + ufl.inner(1j * k * u, dv) - ufl.inner(du, dv)) * ufl.dx
    elif pml is None and (reactance := draw.maybe("reactive wall", 0.15, 0.5, 4, 0)):
        # On the floor this takes the absorption away, and lets a surface wave run.
        floor = draw.field(
            (draw.x[:, -1] < 1) * kappa * (1j * np.sqrt(stiffness * tensor[-1, -1]) - reactance)
        )
        downwards = ufl.real(ufl.FacetNormal(draw.mesh)[dim - 1])
        a += ufl.conditional(ufl.lt(downwards, -0.5), floor, 0) * ufl.inner(u, v) * ufl.ds
    return a, kappa, stiffness


def elastic(draw: Draw, kappa: float, pml: slod.PML | None) -> tuple[ufl.Form, Any, Any]:
    V = fem.functionspace(draw.mesh, ("Lagrange", draw.degree, (draw.dim,)))
    mu = draw.maybe("contrast", 0.8, 2, 100, 1) ** draw.pattern()
    lam = mu * draw.maybe("λ/μ", 0.4, 2, 50, 1)
    lossy = 1 - 1j * draw.maybe("loss", 0.3, 0.01, 0.3, 0)
    a = slod.elastic_form(
        V, kappa, lam=draw.field(lam * lossy), mu=draw.field(mu * lossy), rho=1.0, pml=pml
    )
    return a, kappa, mu


def electromagnetic(draw: Draw, kappa: float, pml: slod.PML | None) -> tuple[ufl.Form, Any, Any]:
    V = fem.functionspace(draw.mesh, ("N1curl", draw.degree))
    eps = draw.maybe("contrast", 0.8, 2, 12, 1) ** -draw.pattern()
    eps = eps * (1 + 1j * draw.maybe("loss", 0.3, 0.01, 0.3, 0))
    if metal := draw.maybe("metal", 0.2, 10, 1e4, 0):
        eps[np.linalg.norm(draw.x - draw.size / 2, axis=1) < 1.5] = metal * (-1 + 0.1j)
    return slod.maxwell_form(V, kappa, eps=draw.field(eps), pml=pml), kappa * np.sqrt(abs(eps)), 1


def random_load(draw: Draw, V: fem.FunctionSpace, inside: np.ndarray, margin: float) -> Any:
    rng, shape, x = draw.rng, tuple(V.value_shape), draw.x
    kinds = ["point", "dipole", "noise", "smooth", "coarse cells", "one cell", "line"]
    kind = draw.features["load"] = str(rng.choice(kinds))
    point, direction = rng.uniform(margin + 0.1, draw.size - margin - 0.1), rng.normal(size=shape)
    if kind in ("point", "dipole"):
        signs = np.array([1, -1][: 1 + (kind == "dipole")])
        return slod.PointSource(point + 0.05 * signs[:, None], np.multiply.outer(signs, direction))
    box = x.astype(int)
    values = {
        "noise": rng.normal(size=len(x)),
        "smooth": np.exp(1j * x @ rng.normal(size=draw.dim) / 3),
        "coarse cells": rng.normal(size=draw.size)[tuple(box.T)],
        "one cell": (box == point.astype(int)).all(axis=1),
        "line": abs(x[:, 0] - point[0]) < 0.7 / draw.m,
    }[kind]
    f = draw.field(np.multiply.outer(values * inside, direction), shape)
    return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx


def random_problem(seed: int) -> Problem:
    """Return the problem with this number. Each rank gets a whole one of its own."""
    draw = Draw(seed)
    kappa, width = draw.maybe("Hκ", 1, 0.5, 2, 0), 0
    if draw.chance(0.25):
        width = draw.features["PML"] = int(draw.rng.integers(1, 3)) if draw.dim == 2 else 1
    make = {"acoustic": acoustic, "elastic": elastic, "electromagnetic": electromagnetic}
    a, of_values, of_derivatives = make[draw.equation](
        draw, kappa, slod.PML(width) if width else None
    )
    V = a.arguments()[0].ufl_function_space()
    inside = ((draw.x > width) & (draw.x < draw.size - width)).all(axis=1)
    load, bcs = random_load(draw, V, inside, width), [slod.dirichlet_bc(V)] if width else []
    tol = draw.maybe("tol", 0.12, 1e-6, 1e-2, 0) or None
    weights = draw.field(inside * of_values), draw.field(inside * of_derivatives)
    coarse = slod.CoarseMesh.boxes(draw.mesh, 1.0)
    return Problem(draw.equation, draw.features, a, bcs, coarse, load, tol, *weights)
