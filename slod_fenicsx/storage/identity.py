"""What a stored basis must have in common with the problem that it is loaded for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.fine.blocks import Blocks, rounding
from slod_fenicsx.support.parallel import reduce_all

#: Arbitrary numbers that mix a fine cell's orientation and position into a checksum. Stored files
#: depend on them.
_CODE_WEIGHT, _POSITION_WEIGHTS = 1 + 1e-9, (7, 5, 3)
#: Coarse cells may have moved by this share of their size, plus the rounding of their coordinates.
_MOVED, _COORDINATE_ROUNDING = 1e-9, 1e-13
#: Signatures may differ by this multiple of the rounding error of a block's matrix.
_SIGNATURE_SLACK = 5
#: Signatures above this size may differ by more, in proportion.
_USUAL_SIGNATURE = 10
#: A coefficient is named as the cause of a mismatch if it differs by more than this share.
_CHANGED = 1e-7

#: What a basis was made for, if it fails on a form with the same signatures.
OTHER_OPERATOR = "another coefficient, with the same averages on each coarse cell"


def describe_problem(problem: Problem) -> dict[str, dict[str, Any]]:
    """Return the facts that can be compared before anything is assembled."""
    mesh = problem.mesh
    element = problem.V.ufl_element()
    family = "mixed" if element.is_mixed else getattr(element.element_family, "name", "custom")
    return {
        "mesh": {
            "cell type": mesh.topology.cell_name(),
            "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
            "vertices": mesh.topology.index_map(0).size_global,
        },
        "space": {
            "family": family,
            "components": problem.components,
            "degree": element.degree,
            "unknowns": problem.unknowns,
        },
    }


def describe_cells(problem: Problem, graph: CoarseGraph) -> dict[str, np.ndarray]:
    """Return the coarse cells' geometry, and the number of fixed unknowns. Collective."""
    fixed = problem.comm.allreduce(int(np.count_nonzero(problem.fixed[: problem.num_owned])))
    return {
        "geometry": np.hstack([graph.centres, graph.lower, graph.upper]),
        "fixed": np.array(fixed),
    }


def orientations(blocks: Blocks) -> np.ndarray:
    """Return a number per coarse cell for how DOLFINx orients its edges and faces. Collective."""
    elements = blocks.elements
    graph = blocks.graph
    sums = np.zeros(len(graph.box))
    if elements.oriented:
        cells = np.arange(elements.num_cells)
        codes = elements.mesh.topology.get_cell_permutation_info()[cells]
        labels = elements.labels[cells]
        # This is the position of each fine cell within the box of its coarse cell.
        x = (elements.positions(cells) - graph.lower[labels]) / (graph.upper - graph.lower)[labels]
        terms = np.sin(codes * _CODE_WEIGHT + x @ _POSITION_WEIGHTS[: x.shape[1]])
        sums += np.bincount(labels, terms, len(sums))
    return reduce_all(blocks.comm, sums)


def problem_mismatch(stored: Mapping[str, dict[str, Any]], problem: Problem) -> str | None:
    """Say how the problem differs from the described one, if it does."""
    for subject, facts in describe_problem(problem).items():
        there = stored[subject]
        for name, value in facts.items():
            if there[name] != value:
                return f"another {subject} ({name}: {there[name]} there, {value} here)"
    return None


def cell_mismatch(
    stored: Mapping[str, np.ndarray], problem: Problem, graph: CoarseGraph
) -> str | None:
    """Say how the coarse cells or the conditions differ from the described ones. Collective."""
    here = describe_cells(problem, graph)
    geometry = here["geometry"]
    slack = _MOVED * (graph.upper - graph.lower).max()
    slack += _COORDINATE_ROUNDING * np.abs(geometry).max()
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
    return None


def form_mismatch(
    stored: Mapping[str, np.ndarray],
    signatures: np.ndarray,
    graph: CoarseGraph,
    medium: np.ndarray | None,
) -> str | None:
    """Say how the form differs from the described one, given its signature on each coarse cell."""
    gap = np.abs(stored["signature"] - signatures)
    size = max(1, np.abs(signatures).max() / _USUAL_SIGNATURE)
    if gap.max() <= _SIGNATURE_SLACK * rounding(graph) * size:
        return None
    cell = int(gap.argmax())
    subject = "another coefficient, κ, boundary condition or mesh"
    if medium is not None:
        # The first entry of a medium is κ², and the others are A.
        changed = ~np.isclose(stored["medium"][cell], medium[cell], rtol=_CHANGED, atol=0)
        if changed[0]:
            subject = "another κ (the coefficient of u v), or a mesh with moved vertices"
        elif changed.any():
            subject = "another coefficient A, or a mesh with moved vertices"
    return (
        f"{subject}, as in {graph.place(cell)}. If the medium comes from an image, it may have "
        "been taken with sampling='midpoint'"
    )
