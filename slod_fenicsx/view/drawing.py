"""The machinery behind `plotting`: gather a function, render it, and frame it in a figure."""

from __future__ import annotations

import functools
import os
import subprocess
import sys
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from slod_fenicsx.physics.geometry import bounding_box
from slod_fenicsx.support.errors import check_choice, require
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.view.output import PARTS, Piece, as_path, vtk_piece

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Part: TypeAlias = Literal["real", "imag", "abs"]
Limits: TypeAlias = tuple[float, float]
FilePath: TypeAlias = str | os.PathLike[str]

_DPI = 150
_PIXELS = 1400  # along the longer side of a rendered mesh
_OPENGL_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""


@dataclass(frozen=True)
class Layer:
    """One function in a picture.

    Attributes:
        pieces: The function's share of every rank; empty except on rank 0.
        part: The part of its values to draw.
        label: The text at its colour bar.
        cmap: The name of a Matplotlib colour map, or a list of colours to blend.
        clim: The values at the ends of the colour map.
        ticks: The values to mark, if the function takes these few only.
        image: Its picture, once it has been rendered. The frames of a movie may share a layer.
    """

    pieces: list[Piece]
    part: Part
    label: str
    cmap: str | list[str]
    clim: Limits
    ticks: range | None = None
    image: list[np.ndarray] = field(default_factory=list)

    def colours(self) -> Any:
        """Return the Matplotlib colour map."""
        matplotlib = require("matplotlib", "plot")
        if isinstance(self.cmap, str):
            return matplotlib.colormaps[self.cmap]
        count = len(self.ticks) if self.ticks else 255
        return matplotlib.colors.LinearSegmentedColormap.from_list("", self.cmap, count)


def gather_layer(
    u: fem.Function,
    name: str,
    part: Part,
    label: str,
    cmap: str | list[str],
    clim: Limits | None = None,
    *,
    centred: bool = False,
    ticks: range | None = None,
    component: int | None = None,
) -> Layer:
    """Gather ``u``. The default limits are its range, or symmetric about zero if ``centred``.

    Of a field with components it takes one, or else the magnitude of the part that is asked for.
    """
    check_choice("part", part, tuple(PARTS))
    if clim is not None and not (np.shape(clim) == (2,) and -np.inf < clim[0] < clim[1] < np.inf):
        raise ValueError(f"clim must be a finite pair (low, high) with low < high, not {clim!r}.")
    piece = vtk_piece(u, name, component)
    if piece.values.ndim == 2:
        piece = replace(piece, values=np.linalg.norm(PARTS[part](piece.values), axis=1))
        part = "abs"
    comm = u.function_space.mesh.comm
    with collective(comm):
        if not np.isfinite(piece.values).all():
            raise ValueError(f"{name} holds NaN or infinite values, which have no colour.")
    if clim is None:
        values = PARTS[part](piece.values)
        ranges = comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
        low, high = min(r[0] for r in ranges), max(r[1] for r in ranges)
        size = max(-low, high) or 1.0
        if centred:
            clim = (0.0 if part == "abs" else -size, size)
        else:
            clim = (low, high) if low < high else (low - size / 2, high + size / 2)
    pieces = [p for p in comm.gather(piece) or [] if len(p.cells)]
    return Layer(pieces, part, label, cmap, clim, ticks)


@functools.cache
def _check_opengl() -> None:
    """Try to render in a child process, since VTK kills the interpreter if it cannot."""
    probe = subprocess.run([sys.executable, "-c", _OPENGL_PROBE], capture_output=True, check=False)
    if probe.returncode != 0:
        raise RuntimeError(
            "PyVista cannot draw here: VTK finds no usable OpenGL, neither on a screen nor through "
            "EGL or OSMesa. Install OSMesa (Debian and Ubuntu: apt install libosmesa6; conda: "
            "mesalib), or save the field with write_field and open it in ParaView elsewhere."
        )


def _surfaces(layer: Layer, slices: npt.NDArray[np.float64] | None) -> list[Any]:
    """Return the layer as PyVista surfaces; of a volume, the slices through a point, shape (3,)."""
    pyvista = require("pyvista", "plot")
    surfaces = []
    for piece in layer.pieces:
        grid = pyvista.UnstructuredGrid()
        grid.points = piece.points
        grid.SetCells(piece.cell_type, pyvista.CellArray.from_regular_cells(piece.cells, deep=True))
        data = grid.cell_data if piece.cellwise else grid.point_data
        data["values"] = np.ascontiguousarray(PARTS[layer.part](piece.values))
        if slices is not None:
            surfaces += [grid.slice(normal=axis, origin=slices) for axis in "xyz"]
        else:
            surfaces.append(pyvista.wrap(_subdivided(grid)))
    return [surface for surface in surfaces if surface.n_cells]


def _subdivided(grid: Any) -> Any:
    """Return a VTK surface that shows what high-order cells hold between their vertices."""
    # No call of PyVista's `extract_surface` suits both the versions before 0.47 and those after.
    surface = require("vtkmodules.vtkFiltersGeometry", "plot").vtkDataSetSurfaceFilter()
    surface.SetInputData(grid)
    surface.SetNonlinearSubdivisionLevel(3)
    surface.Update()
    return surface.GetOutput()


def _render(
    layer: Layer, box: npt.NDArray[np.float64], slices: npt.NDArray[np.float64] | None
) -> npt.NDArray[np.float64]:
    """Return the layer's RGB picture, shape (height, width, 3). In 2D it spans ``box`` exactly."""
    pyvista = require("pyvista", "plot")
    _check_opengl()
    lengths = box[1] - box[0]
    flat = len(lengths) == 2
    size = np.maximum(np.rint(_PIXELS * lengths / lengths.max()), 16) if flat else (1000, 1000)
    # VTK warns of each way to OpenGL that it tries in vain, although a later one works.
    with pyvista.vtk_verbosity("error"):
        plotter = pyvista.Plotter(off_screen=True, window_size=[int(n) for n in size])
        try:
            plotter.set_background("white")
            plotter.disable_anti_aliasing()
            for surface in _surfaces(layer, slices):
                if flat:  # one unit per pixel, whatever the position and the size of the mesh
                    points = np.zeros((surface.n_points, 3))
                    points[:, :2] = (surface.points[:, :2] - box.mean(axis=0)) * (size / lengths)
                    surface.points = points
                plotter.add_mesh(
                    surface,
                    scalars="values",
                    cmap=layer.colours(),
                    clim=layer.clim,
                    n_colors=255,
                    lighting=False,
                    show_scalar_bar=False,
                )
            if flat:
                plotter.enable_parallel_projection()
                plotter.camera_position = [(0, 0, _PIXELS), (0, 0, 0), (0, 1, 0)]
                plotter.camera.parallel_scale = size[1] / 2
            else:
                _frame_volume(plotter, box, slices)
            return plotter.screenshot(return_img=True)[:, :, :3] / 255
        finally:
            plotter.close()


def _frame_volume(
    plotter: Any, box: npt.NDArray[np.float64], slices: npt.NDArray[np.float64] | None
) -> None:
    """Add the outlines and axes without which unlit slices give no sense of depth."""
    pyvista = require("pyvista", "plot")
    for axis, position in enumerate([] if slices is None else slices):
        plane = box.copy()
        plane[:, axis] = position
        plotter.add_mesh(pyvista.Box(plane.T.ravel()).outline(), color="black")
    plotter.show_grid(
        bounds=box.T.ravel(), color="black", xtitle="x", ytitle="y", ztitle="z", fmt="%.3g"
    )
    plotter.view_vector((1.0, 0.75, 0.6), viewup=(0, 0, 1))
    plotter.camera.zoom(0.9)


def _draw_line(axes: Axes, layer: Layer, colour: str) -> None:
    """Draw a function on an interval, cell by cell so that jumps stay jumps."""
    lines = []
    for piece in layer.pieces:
        x = piece.points[piece.cells, 0]
        values = PARTS[layer.part](piece.values)
        y = np.broadcast_to(values[:, None], x.shape) if piece.cellwise else values[piece.cells]
        order = np.argsort(x, axis=1)
        lines.append([np.take_along_axis(z, order, axis=1) for z in (x, y)])
    x, y = np.concatenate(lines, axis=1)
    order = np.argsort(x[:, 0])
    axes.plot(x[order].ravel(), y[order].ravel(), color=colour)
    margin = 0.05 * (layer.clim[1] - layer.clim[0])
    axes.set(xlabel="x", ylim=(layer.clim[0] - margin, layer.clim[1] + margin))
    axes.set_ylabel(_typesettable(layer.label), color=colour)
    if layer.ticks:
        axes.set_yticks(layer.ticks)


def _draw_image(
    axes: Axes,
    layers: list[Layer],
    box: npt.NDArray[np.float64],
    slices: npt.NDArray[np.float64] | None,
) -> None:
    """Draw the layers like stacked transparencies, in which white lets the others through."""
    for layer in layers:
        if not layer.image:
            layer.image.append(_render(layer, box, slices))
    image = functools.reduce(np.multiply, (layer.image[0] for layer in layers))
    if box.shape[1] == 2:
        axes.imshow(image, extent=(box[0, 0], box[1, 0], box[0, 1], box[1, 1]))
        axes.set(xlabel="x", ylabel="y")
    else:
        axes.imshow(image)
        axes.set_axis_off()
    scalar_mappable = require("matplotlib.cm", "plot").ScalarMappable
    for layer in reversed(layers):
        scale = scalar_mappable(cmap=layer.colours())
        scale.set_clim(*layer.clim)
        axes.figure.colorbar(
            scale, ax=axes, label=_typesettable(layer.label), ticks=layer.ticks, pad=0.02
        )


def _typesettable(text: object) -> str:
    """Return a user's text for Matplotlib. Dollar signs that hold no valid formula stay signs."""
    plain = str(text)
    if require("matplotlib.cbook", "plot").is_math_text(plain):
        try:
            require("matplotlib.mathtext", "plot").MathTextParser("path").parse(plain)
        except ValueError:
            return plain.replace("$", r"\$")
    return plain


def _new_figure(size: tuple[float, float], in_pyplot: bool) -> Figure:
    """Return an empty figure. pyplot keeps its own alive, so those for a file do without it."""
    require("matplotlib", "plot")
    from slod_fenicsx.view.figure import NotebookFigure

    if in_pyplot:
        pyplot = require("matplotlib.pyplot", "plot")
        return pyplot.figure(figsize=size, layout="compressed", FigureClass=NotebookFigure)
    return NotebookFigure(figsize=size, layout="compressed")


def draw_figure(
    mesh: Mesh,
    panels: list[list[Layer]],
    path: FilePath | None,
    title: str | None,
    focus: npt.NDArray[np.float64] | None = None,
) -> Figure | None:
    """Return what `compose_figure` does, and write it to any path."""
    file = None if path is None else as_path(path)
    with collective(mesh.comm):
        if file is not None and mesh.comm.rank == 0:
            canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
            if file.suffix[1:] not in canvas.get_supported_filetypes():
                raise ValueError(f"path must end in a picture format such as .png or .pdf: {file}")
    figure = compose_figure(mesh, panels, title, file is None, focus)
    with collective(mesh.comm):
        if figure is not None and file is not None:
            file.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(file, dpi=_DPI, bbox_inches="tight")
    return figure


def compose_figure(
    mesh: Mesh,
    panels: list[list[Layer]],
    title: str | None,
    in_pyplot: bool,
    focus: npt.NDArray[np.float64] | None = None,
) -> Figure | None:
    """Draw one panel per list of layers. Volumes are cut at ``focus``, by default their centre."""
    box = bounding_box(mesh)
    lengths = box[1] - box[0]
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    if tdim == 1 and gdim > 1:
        raise ValueError(
            f"The mesh is a curve in {gdim}D space, which cannot be drawn. "
            "Save the field with write_field and open it in ParaView."
        )
    slices = None
    if tdim == 3:  # A slice exactly along the faces of cells would show both neighbours at once.
        slices = (box.mean(axis=0) if focus is None else focus) + 1e-5 * lengths
    if gdim == 2:
        aspect = float(np.clip(lengths[0] / lengths[1], 0.3, 6))
    else:
        aspect = 2.0 if gdim == 1 else 1.0
    height = min(4.5, 9 / aspect)
    rows, columns = (len(panels), 1) if aspect > 1.5 else (1, len(panels))
    size = (columns * (aspect * height + 0.8 + len(panels[0])), rows * (height + 0.6) + 0.3)

    figure = None
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            figure = _new_figure(size, in_pyplot)
            for index, layers in enumerate(panels):
                axes = figure.add_subplot(rows, columns, index + 1)
                if gdim > 1:
                    _draw_image(axes, layers, box, slices)
                    continue
                _draw_line(axes, layers[0], "C0")
                for layer in layers[1:]:
                    _draw_line(axes.twinx(), layer, "grey")
            if title:
                figure.suptitle(_typesettable(title))
    return figure
