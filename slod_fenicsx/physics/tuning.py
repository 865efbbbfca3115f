"""The wavelength that one side of a PML is tuned to, in a medium that varies along it.

A layer is matched only if its stretch does not vary along it. So the medium is taken at one
*reference point*, the one with the longest wave. The Constants in it, such as a frequency, stay in
the expression. All that varies in space is replaced by a *stand-in*, which holds its value there.

The stand-ins are a function of the present values of the form's Constants and Functions. They have
no memory, and `refresh` computes them anew.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from slod_fenicsx.physics.parameters import constant, is_uniform
from slod_fenicsx.physics.samples import sample_points, sampler
from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank

#: Lengths that differ by less than this share differ by rounding.
_TIED = 1e-12
#: UFL lets these operators take real operands only.
_ORDERINGS = (classes.LT, classes.GT, classes.LE, classes.GE, classes.MinValue, classes.MaxValue)


class Tuning:
    """Finds the values of the stand-ins of one side.

    Attributes:
        cells: The owned cells of that side.
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: np.ndarray,
        wavelength: Callable[..., Any],
        medium: Mapping[str, Expr],
        parts: list[Expr],
    ) -> None:
        """Take the arguments of `tuned_length`, and the parts that have stand-ins. Collective."""
        self._mesh = mesh
        self.cells = cells.astype(np.int32)
        self._wavelength = wavelength
        self._length = wavelength(**medium)
        self._points = sample_points(mesh, **medium)
        self._medium = {name: sampler(mesh, c, self._points) for name, c in medium.items()}
        self._parts = [sampler(mesh, part, self._points) for part in parts]

    def lengths(self) -> np.ndarray:
        """Return the modulus of 1/k at each point of each of this rank's cells of the layer."""
        values = {name: np.moveaxis(at(self.cells), 0, -1) for name, at in self._medium.items()}
        with np.errstate(all="ignore"):
            return np.abs(self._wavelength(**values))

    def __call__(self) -> np.ndarray:
        """Return the values of all parts at the reference point, as one vector. Collective.

        Among points with the same length the values themselves decide, and not their ranks.
        """
        lengths = np.nan_to_num(self.lengths(), nan=np.inf)
        candidates = []
        if len(lengths):
            longest = lengths.max()
            is_longest = (lengths == longest).reshape(-1, len(self._points))
            has_longest = is_longest.any(axis=1)
            is_chosen = is_longest[has_longest].ravel()
            cells = self.cells[has_longest]
            values = np.hstack([at(cells).reshape(len(is_chosen), -1) for at in self._parts])
            rows = values[is_chosen].astype(complex).view(float)
            candidates.append((longest, *rows[np.lexsort(rows.T[::-1])[-1]]))
        best = max(row for of_rank in self._mesh.comm.allgather(candidates) for row in of_rank)
        return np.array(best[1:]).view(complex)

    def depends_on(self, m: fem.Function | fem.Constant) -> bool:
        """Tell whether the medium holds a Function or a Constant."""
        return any(m is item for item in extract_type(self._length, classes.Terminal))

    def linearised(self, m: fem.Function | fem.Constant) -> Callable[[], tuple[float, np.ndarray]]:
        """Return what gives the tuned length, and its gradient by the real parts of m. Collective.

        Where several points have the longest wave, that is the mean of their gradients. It is
        given for all of this rank's values of m, and is still to be summed over the ranks.
        """
        mesh = self._mesh
        # UFL differentiates by Functions only, so m becomes m + t, at t = 0.
        if isinstance(m, fem.Function):
            space = m.function_space
            nodes = space.dofmap.list[self.cells]
        else:
            space = fem.functionspace(mesh, ("DG", 0, m.ufl_shape))
            nodes = np.zeros((len(self.cells), 1), dtype=int)
        bs = space.dofmap.bs
        entries = bs * nodes[:, :, None] + np.arange(bs)
        t = fem.Function(space)
        change = ufl.derivative(ufl.replace(self._length, {m: m + t}), t, ufl.TestFunction(space))
        relative = ufl.algorithms.expand_derivatives(change) / self._length
        compiled = None
        if extract_type(relative, ufl.Argument):
            compiled = fem.Expression(relative, self._points, comm=mesh.comm)

        def at_present() -> tuple[float, np.ndarray]:
            lengths = self.lengths().reshape(-1, len(self._points))
            longest = mesh.comm.allreduce(lengths.max(initial=0), op=MPI.MAX)
            is_longest = lengths >= (1 - _TIED) * longest
            has_longest = is_longest.any(axis=1)
            weights = is_longest[has_longest] / mesh.comm.allreduce(is_longest.sum())
            gradient = np.zeros(len(forms.values_of(m)))
            if compiled is not None:
                # The derivative of |L| is |L| Re(L' / L).
                ratios = compiled.eval(mesh, self.cells[has_longest]).real
                on_cells = longest * np.einsum("cp,cpk->ck", weights, ratios)
                np.add.at(gradient, entries[has_longest].ravel(), on_cells.ravel())
            return longest, gradient

        return at_present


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
    expanded = {name: ufl.algorithms.expand_derivatives(c) for name, c in medium.items()}
    # A first walk through the medium only lists its parts, since their number sizes the Constant.
    parts: dict[Expr, Expr] = {}
    for coefficient in expanded.values():
        _replace_parts(coefficient, lambda part: parts.setdefault(part, part))
    tuning = Tuning(mesh, cells, wavelength, medium, list(parts))
    lengths = tuning.lengths()
    if on_any_rank(mesh.comm, not (np.isfinite(lengths).all() and lengths.all())):
        raise ValueError(
            f"{' and '.join(medium)} must not vanish in the PML, but do on side {side!r}."
        )
    if not parts:
        return wavelength(**medium)

    stand_ins = constant(mesh, tuning())
    forms.set_rule(stand_ins, tuning)
    entries = iter(stand_ins)
    for part in parts:
        parts[part] = _tensor(part.ufl_shape, entries)
    at_reference = {name: _replace_parts(c, parts.__getitem__) for name, c in expanded.items()}
    # A wave decays as δ^(its wavenumber / k), and elements resolve the real powers from 1 upwards.
    # So the length is made real.
    return abs(wavelength(**at_reference))


def tuning_of(node: Expr) -> Any:
    """Return the `Tuning` of a node that is a tuned length, or else None.

    The node must be met on the way down from the root of a form, since it may hold other moduli.
    """
    if not isinstance(node, classes.Abs):
        return None
    return next(filter(None, map(forms.rule_of, extract_type(node, ufl.Constant))), None)


def tuned_lengths(a: ufl.Form) -> dict[Expr, Tuning]:
    """Return the tuned lengths in a form, in the same order on every rank."""
    found = {}
    pending = [integral.integrand() for integral in a.integrals()]
    seen = set()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if tuning := tuning_of(node):
            found[node] = tuning
        else:
            pending += node.ufl_operands
    return found


def refresh(form: fem.Form) -> None:
    """Tune each PML in a compiled form to the present medium. Collective.

    A medium without a finite wavelength makes the form infinite, which its assembly reports.
    """
    for item in forms.data_of(form)[1]:
        if rule := forms.rule_of(item):
            forms.values_of(item)[:] = rule()


def _tensor(shape: tuple[int, ...], entries: Iterator[Expr]) -> Expr:
    """Return a tensor of the next scalars, row by row."""
    if not shape:
        return next(entries)
    return ufl.as_tensor([_tensor(shape[1:], entries) for _ in range(shape[0])])


def _replace_parts(node: Expr, replacement: Callable[[Expr], Expr]) -> Expr:
    """Replace the largest parts of an expression that vary in space, and hold no Constant."""
    if is_uniform(node):
        return node
    is_condition = isinstance(node, classes.Condition)
    if (is_condition or not node.ufl_free_indices) and not extract_type(node, ufl.Constant):
        if is_condition:
            return ufl.ne(replacement(ufl.conditional(node, 1.0, 0.0)), 0)
        return replacement(node)
    operands = [_replace_parts(operand, replacement) for operand in node.ufl_operands]
    if isinstance(node, _ORDERINGS):
        operands = [ufl.real(operand) for operand in operands]
    return node._ufl_expr_reconstruct_(*operands)
