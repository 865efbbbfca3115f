"""What a stored basis must have in common with the problem that it is loaded for."""

from typing import Any

import numpy as np

from slod_fenicsx.fine.cell_matrix import FIXED
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.region import Region
from slod_fenicsx.support.parallel import reduce_all


def describe_problem(problem: Problem) -> dict[str, dict[str, Any]]:
    """Return the facts that can be compared before anything is assembled."""
    mesh, element = problem.mesh, problem.V.ufl_element()
    return {
        "mesh": {
            "cell type": mesh.topology.cell_name(),
            "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
            "vertices": mesh.topology.index_map(0).size_global,
        },
        "space": {"degree": element.degree, "unknowns": problem.V.dofmap.index_map.size_global},
    }


def describe_cells(region: Region) -> dict[str, np.ndarray]:
    """Return one row of facts per coarse cell, alike on any number of ranks. Collective."""
    graph, kinds = region.graph, region.kinds
    signatures = np.zeros(len(region.owner))
    signatures[region.owned] = kinds.signatures[region.kind[region.owned]]
    owned = region.problem.V.dofmap.index_map.size_local
    fixed = region.comm.allreduce(int(np.count_nonzero(region.roles[:owned] == FIXED)))
    return {
        "geometry": np.hstack([graph.centres, graph.lower, graph.upper]),
        "unknowns": np.column_stack([region.num_interior, region.num_skeleton]),
        "fixed": np.array(fixed),
        "medium": region.medium,
        "signature": reduce_all(region.comm, signatures),
    }


def problem_mismatch(stored: dict[str, dict[str, Any]], problem: Problem) -> str | None:
    """Say how the problem differs from the described one, if it does."""
    for subject, facts in describe_problem(problem).items():
        for name, value in facts.items():
            if stored[subject][name] != value:
                return f"another {subject} ({name}: {stored[subject][name]} there, {value} here)"
    return None


def cell_mismatch(stored: dict[str, np.ndarray], region: Region) -> str | None:
    """Say how the assembled cells differ from the described ones, if they do. Collective."""
    here, graph = describe_cells(region), region.graph
    geometry = here["geometry"]
    slack = 1e-9 * region.coarse.H.max() + 1e-13 * np.abs(geometry).max()
    if (
        stored["geometry"].shape != geometry.shape
        or np.abs(stored["geometry"] - geometry).max() > slack
    ):
        return "another mesh (its cells lie elsewhere)"
    if stored["fixed"] != here["fixed"]:
        return (
            f"other boundary conditions ({stored['fixed']} Dirichlet unknowns there, "
            f"{here['fixed']} here)"
        )
    differs = (stored["unknowns"] != here["unknowns"]).any(axis=1)
    if differs.any():
        return f"other boundary conditions or another mesh in {graph.place(int(differs.argmax()))}"
    gap = np.abs(stored["signature"] - here["signature"])
    if gap.max() <= 5 * region.rounding:
        return None
    cell = int(gap.argmax())
    changed = ~np.isclose(stored["medium"][cell], here["medium"][cell], rtol=1e-7, atol=0)
    subject = "another coefficient, κ, boundary condition or mesh"
    if changed.any():
        subject = "another κ (the coefficient of u v)" if changed[0] else "another coefficient A"
        subject += ", or a mesh with moved vertices"
    return f"{subject}, as in {graph.place(cell)}"
