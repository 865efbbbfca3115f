"""Coefficients that are measured at some frequencies."""

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from slod_fenicsx.physics.parameters import as_expression, as_numbers, constant
from slod_fenicsx.support import compat
from slod_fenicsx.support.cells import check_mesh

#: A frequency may lie outside the table by this share of its ends, which is rounding error.
_ROUNDING = 1e-12
#: The form compiler writes out every row, so its time grows with their number.
_MOST_ROWS = 2000


def coefficient_from_table(
    mesh: Mesh, frequency: Expr, frequencies: npt.ArrayLike, values: npt.ArrayLike
) -> Expr:
    """Return the UFL expression that interpolates a table linearly, such as a measured impedance.

    It follows the Constants in `frequency`. Outside the table it is not finite, so a solver refuses
    such a value. Other tables of the same length reuse the compiled form.

    Args:
        mesh: The mesh.
        frequency: A scalar Constant, or an expression such as `omega / (2 * np.pi)`, in the units
            of the table. Only its real part counts.
        frequencies: (n,) distinct real numbers, in any order. They may be wavelengths too.
        values: (n,) the real or complex values there. For the time dependence exp(−iωt), a lossy
            permittivity has a positive imaginary part: conjugate data that follow exp(+jωt).

    Raises:
        ValueError: If the table has gaps, repeats a frequency, or has over 2,000 rows.
    """
    check_mesh(mesh)
    if not isinstance(frequency, Expr) or frequency.ufl_shape != ():
        raise TypeError(
            f"frequency must be a scalar Constant, or an expression of one, not {frequency!r:.60}."
        )
    x, y = _sorted_table(frequencies, values)
    t = ufl.real(as_expression(mesh, frequency, "frequency"))
    # A broken line is a sum of moduli, each times half the change of the slope at its corner.
    bends = constant(mesh, np.diff(np.diff(y) / np.diff(x), prepend=0, append=0) / 2)
    corners = constant(mesh, x)
    line = _sum([bends[i] * abs(t - ufl.real(corners[i])) for i in range(len(x))])
    middle = ufl.real(constant(mesh, (x[0] + x[-1]) / 2))
    reach = ufl.real(constant(mesh, (x[-1] - x[0]) / 2 + _ROUNDING * np.abs(x).max()))
    is_inside = ufl.conditional(compat.less_than(abs(t - middle), reach), 1.0, 0.0)
    return (constant(mesh, (y[0] + y[-1]) / 2) + line) / is_inside


def _sum(terms: list[Expr]) -> Expr:
    """Add by halves, since UFL cannot walk a deep expression."""
    half = len(terms) // 2
    return _sum(terms[:half]) + _sum(terms[half:]) if half else terms[0]


def _sorted_table(
    frequencies: npt.ArrayLike, values: npt.ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    x = as_numbers(frequencies, "frequencies")
    y = as_numbers(values, "values")
    if x.ndim != 1 or y.shape != x.shape or len(x) < 2:
        raise ValueError(
            "frequencies and values must be two flat arrays of one length, at least 2, but have "
            f"the shapes {x.shape} and {y.shape}. Join real and imaginary columns as re + 1j * im."
        )
    if x.imag.any():
        raise ValueError("frequencies must be real. They come before the values.")
    if len(x) > _MOST_ROWS:
        raise ValueError(
            f"The table has {len(x):,} rows, and may have {_MOST_ROWS:,}. Keep only those around "
            "the band, or every few."
        )
    order = np.argsort(x.real)
    x = x.real[order].astype(float)
    for repeated in x[1:][np.diff(x) == 0][:1]:
        raise ValueError(f"The table has the frequency {repeated:g} twice. Keep one of the rows.")
    return x, y[order].astype(complex)
