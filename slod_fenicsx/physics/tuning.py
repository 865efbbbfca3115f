"""The wavelength that one side of a PML is tuned to, in a medium that varies along it.

A layer is matched only if its stretch does not vary along it. So the medium is taken at one
*reference cell*, the one with the longest wave. The Constants in it, such as a frequency, stay in
the expression, which therefore follows them exactly. All else is replaced by its value there.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from slod_fenicsx.physics.followers import Follower, attach
from slod_fenicsx.physics.parameters import constant, is_uniform, midpoint_values
from slod_fenicsx.support.parallel import on_any_rank

#: The layer is tuned again when it is off by more than this share. Smaller changes hardly matter
#: to it, and would otherwise change the form in the whole layer, and the data by more than their
#: derivative says.
_MISTUNED = 0.01


def tuned_length(
    mesh: Mesh,
    cells: np.ndarray,
    wavelength: Callable[..., Any],
    medium: Mapping[str, Expr],
    side: str,
) -> Expr:
    """Return 1/k for the longest wave in some owned cells, as an expression of Constants.

    Args:
        mesh: The mesh.
        cells: The owned cells of the layer.
        wavelength: Maps the coefficients, by name, to 1/k. They are expressions or arrays.
        medium: The coefficients.
        side: The name of the side, for messages.
    """
    longest = partial(_longest_wave, mesh, cells, wavelength, medium, side)
    if is_uniform(*medium.values()):
        longest()
        return wavelength(**medium)
    stand_ins: dict[Expr, fem.Constant] = {}
    at_reference = {
        name: _with_stand_ins(ufl.algorithms.expand_derivatives(coefficient), mesh, stand_ins)
        for name, coefficient in medium.items()
    }
    length = wavelength(**at_reference)
    # A wave decays as δ^(its wavenumber / k), and elements resolve the real powers from 1 upwards.
    # So this factor makes the length real.
    phase = constant(mesh, 1)
    tune = partial(_tune, mesh, longest, stand_ins, phase.value)
    tune()
    retune = partial(_retune, mesh, longest, length, phase.value, tune)
    outputs = [tuned.value for tuned in (phase, *stand_ins.values())]
    attach(phase, Follower(mesh.comm, medium.values(), retune, outputs))
    return phase * length


def _longest_wave(
    mesh: Mesh,
    cells: np.ndarray,
    wavelength: Callable[..., Any],
    medium: Mapping[str, Expr],
    side: str,
) -> tuple[complex, int, int]:
    """Return the 1/k of largest modulus, with the rank and the cell that have it. Collective."""
    values = {
        name: np.moveaxis(midpoint_values(mesh, coefficient)[cells], 0, -1)
        for name, coefficient in medium.items()
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = wavelength(**values)
    if on_any_rank(mesh.comm, not (np.isfinite(lengths).all() and lengths.all())):
        raise ValueError(
            f"{' and '.join(medium)} must not vanish in the PML, but do on side {side!r}."
        )
    best = (0j, mesh.comm.rank, -1)
    if len(cells):
        i = np.abs(lengths).argmax()
        best = (complex(lengths[i]), mesh.comm.rank, int(cells[i]))
    return max(mesh.comm.allgather(best), key=lambda found: abs(found[0]))


def _tune(
    mesh: Mesh,
    longest: Callable[[], tuple[complex, int, int]],
    stand_ins: Mapping[Expr, fem.Constant],
    phase: np.ndarray,
) -> None:
    """Give the stand-ins their values at the cell with the longest wave. Collective."""
    length, rank, cell = longest()
    for expression, stand_in in stand_ins.items():
        values = midpoint_values(mesh, expression)
        stand_in.value = mesh.comm.bcast(values[cell] if mesh.comm.rank == rank else None, rank)
    phase[...] = abs(length) / length


def _retune(
    mesh: Mesh,
    longest: Callable[[], tuple[complex, int, int]],
    length: Expr,
    phase: np.ndarray,
    tune: Callable[[], None],
) -> None:
    """Tune the layer again, if it is off. Collective."""
    wanted = abs(longest()[0])
    present = phase * midpoint_values(mesh, length)[:1]
    error = mesh.comm.allreduce(np.abs(present / wanted - 1).max(initial=0), op=MPI.MAX)
    if not error <= _MISTUNED:
        tune()


def _with_stand_ins(node: Expr, mesh: Mesh, stand_ins: dict[Expr, fem.Constant]) -> Expr:
    """Replace the largest parts of an expression that vary, and hold no Constant, by Constants."""
    if is_uniform(node):
        return node
    is_value = not isinstance(node, ufl.classes.Condition) and not node.ufl_free_indices
    if is_value and not extract_type(node, ufl.Constant):
        if node not in stand_ins:
            stand_ins[node] = constant(mesh, np.zeros(node.ufl_shape))
        return stand_ins[node]
    operands = [_with_stand_ins(operand, mesh, stand_ins) for operand in node.ufl_operands]
    return node._ufl_expr_reconstruct_(*operands)
