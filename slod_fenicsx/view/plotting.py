"""Pictures of fields, coefficients, patches and basis functions, with or without a screen.

PyVista renders the mesh off screen, and Matplotlib adds axes and colour bars. One dimension gives
a line plot, three give slices, and a surface in space is drawn whole. All functions are collective:
rank 0 gathers the data, draws, and returns the figure, while the other ranks return ``None``.
Without a ``path`` the figure belongs to ``matplotlib.pyplot``, so that ``pyplot.show()`` or a
notebook displays it.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from slod_fenicsx.support.errors import check_choice, check_integer
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.view.drawing import FilePath, Layer, Limits, Part, draw_figure, gather_layer
from slod_fenicsx.view.movie import write_movie
from slod_fenicsx.view.series import checked_times, is_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from slod_fenicsx.coarse.mesh import CoarseMesh
    from slod_fenicsx.solver import Solver

_LABELS = {"real": "Re {}", "imag": "Im {}", "abs": "|{}|"}


def _has_components(u: fem.Function) -> bool:
    """Tell whether ``u`` has components. What is no function at all is refused later."""
    return getattr(u, "ufl_shape", ()) != ()


def _wave_layer(
    u: fem.Function,
    name: str,
    part: Part,
    component: int | None,
    clim: Limits | None = None,
    *,
    overlay: bool = False,
) -> Layer:
    """Gather a wave field. Its colours are white at zero if another layer is to show through."""
    cmap: str | list[str] = ["#08306b", "#2f7fd0", "white", "#e8482f", "#67000d"]
    magnitude = _has_components(u) and component is None
    if part == "abs" or magnitude:
        cmap = cmap[2:] if overlay else "magma"
    label = _LABELS.get(part, "").format(name if component is None else f"{name}[{component}]")
    if magnitude and part != "abs":
        label = f"|{label}|"
    return gather_layer(u, name, part, label, cmap, clim, centred=True, component=component)


def _check_scalar(coefficient: fem.Function, name: str) -> None:
    """Refuse a coefficient of which one colour cannot tell the value."""
    if _has_components(coefficient):
        raise ValueError(
            f"{name} must be a scalar function. "
            "Interpolate one component of it into a Lagrange or DG space."
        )


def _coefficient_label(coefficient: fem.Function) -> str:
    """Return the function's name, unless that is DOLFINx's default."""
    name = getattr(coefficient, "name", "f")
    return "coefficient" if name == "f" else name


def plot_field(
    u: Any,
    path: FilePath | None = None,
    *,
    part: Part = "real",
    component: int | None = None,
    clim: Limits | None = None,
    over: fem.Function | None = None,
    title: str | None = None,
    times: npt.ArrayLike | None = None,
) -> Figure | None:
    """Draw a wave field, or write a movie of some.

    Args:
        u: A function in any space. One at quadrature points is drawn as its mean on each cell.
            A list of functions gives a movie, whose frames share one colour bar.
        path: The picture to write, such as "u.png" or "u.pdf"; for a movie "u.gif" or "u.webp".
            Missing folders are created.
        part: "real", "imag" or "abs".
        component: Which component to draw, counted from 0: row by row in a tensor, and part by
            part in a mixed function. By default, the Euclidean length of that `part` of u.
        clim: The values at the ends of the colour bar. By default it covers all values, evenly
            about zero; narrow it to see the waves far from a point source.
        over: A coefficient on the same mesh, whose real part is drawn underneath in grey.
            Its ``name`` labels its colour bar.
        title: A heading.
        times: The rising times of a movie's frames, which are shown in the heading.

    Returns:
        The Matplotlib figure on rank 0, else ``None``. A movie has none.

    Raises:
        ValueError: If the mesh is a curve in the plane or in space, or has prisms or pyramids.
        ImportError: If PyVista or Matplotlib is missing.
        RuntimeError: If VTK finds no OpenGL to render with.
    """
    wave = partial(_wave_layer, name="u", part=part, component=component, overlay=over is not None)
    if not is_series(u, times):
        layers = [wave(u, clim=clim), *_background(over, u)]
        return draw_figure(u.function_space.mesh, [layers], path, title)
    stamps = [times is not None and f"t = {time:.4g}" for time in checked_times(u, times)]
    headings = [", ".join(str(text) for text in (title, stamp) if text) for stamp in stamps]
    mesh = u[0].function_space.mesh
    if clim is None:
        # A field that vanishes would get the limits ±1.
        limits = [wave(each).clim for each in u if on_any_rank(mesh.comm, each.x.array.any())]
        clim = max(limits, key=lambda pair: pair[1], default=None)
    background = _background(over, u[0])
    frames = ([wave(each, clim=clim), *background] for each in u)
    write_movie(mesh, zip(frames, headings, strict=True), path)
    return None


def _background(over: fem.Function | None, u: fem.Function) -> list[Layer]:
    """Return the layer of any coefficient that is to lie under a field."""
    if over is None:
        return []
    _check_scalar(over, "over")
    layer = gather_layer(over, "over", "real", _coefficient_label(over), ["white", "0.45"])
    if over.function_space.mesh.ufl_domain() != u.function_space.mesh.ufl_domain():
        raise ValueError("over is defined on another mesh. Define it on the mesh of u.")
    return [layer]


def plot_coefficient(
    coefficient: fem.Function,
    path: FilePath | None = None,
    *,
    part: Part = "real",
    clim: Limits | None = None,
    title: str | None = None,
) -> Figure | None:
    """Draw a coefficient, such as A or the wave speed.

    Args:
        coefficient: A scalar function. Its ``name`` labels the colour bar.
        path: The picture to write.
        part: "real", "imag" or "abs".
        clim: The values at the ends of the colour bar. By default, the coefficient's range.
        title: A heading.

    Returns:
        The Matplotlib figure on rank 0, else ``None``.
    """
    _check_scalar(coefficient, "coefficient")
    label = _coefficient_label(coefficient)
    if part != "real":
        label = _LABELS.get(part, "").format(label)
    layer = gather_layer(coefficient, "coefficient", part, label, "viridis", clim)
    return draw_figure(coefficient.function_space.mesh, [[layer]], path, title)


def plot_patches(
    coarse: CoarseMesh,
    cell: int,
    oversampling: int,
    path: FilePath | None = None,
    *,
    patches: Literal["tiles", "cells"] = "tiles",
    title: str | None = None,
) -> Figure | None:
    """Draw a coarse cell in black, and its tile or its patches in grey.

    Args:
        coarse: The coarse mesh.
        cell: The coarse cell; ``coarse.cell_at(point)`` finds one. Slices go through its centre.
        oversampling: The order ℓ.
        path: The picture to write.
        patches: "tiles" for the core of the tile that holds the cell, and lighter, its patch.
            "cells" for the paper's patches of the cell, lighter with each order up to ℓ.
        title: A heading.

    Returns:
        The Matplotlib figure on rank 0, else ``None``.
    """
    if check_integer("cell", cell, 0) >= coarse.num_cells:
        raise ValueError(
            f"cell must be an integer from 0 to {coarse.num_cells - 1}, not {cell!r}. "
            "coarse.cell_at(point) finds the cell at a point."
        )
    check_integer("oversampling", oversampling, 1)
    check_choice("patches", patches, ("tiles", "cells"))
    if patches == "tiles":
        core, patch = coarse._tile(cell, oversampling)
        nested = [core, patch]
        label = "0: cell, 1: core, 2: patch, 3: outside"
    else:
        nested = [coarse.patch(cell, order) for order in range(1, oversampling + 1)]
        label = f"patch order ({oversampling + 1}: outside)"
    outside = len(nested) + 1
    levels = np.full(coarse.num_cells, float(outside))
    for level in range(len(nested), 0, -1):
        levels[nested[level - 1]] = level
    levels[cell] = 0
    layer = gather_layer(
        coarse.function(levels),
        "coarse",
        "real",
        label,
        ["black", "0.95"],
        (-0.5, outside + 0.5),
        ticks=range(outside + 1),
    )
    return draw_figure(coarse.mesh, [[layer]], path, title, coarse.centres[cell])


def plot_basis_function(
    solver: Solver,
    cell: int,
    path: FilePath | None = None,
    *,
    part: Part = "real",
    component: int | None = None,
    title: str | None = None,
) -> Figure | None:
    """Draw the basis function φ of a coarse cell beside its source g.

    Args:
        solver: The solver that holds the basis.
        cell: The coarse cell; ``solver.coarse.cell_at(point)`` finds one. Slices go through its
            centre.
        path: The picture to write.
        part: "real", "imag" or "abs".
        component: Which component to draw, as for ``plot_field``. By default the magnitude.
        title: A heading.

    Returns:
        The Matplotlib figure on rank 0, else ``None``.
    """
    phi, g = solver.basis_function(cell)
    panels = [[_wave_layer(phi, "φ", part, component)], [_wave_layer(g, "g", part, component)]]
    coarse = solver.coarse
    assert coarse is not None, "basis_function refuses a solver without one"
    return draw_figure(coarse.mesh, panels, path, title, coarse.centres[cell])
