"""Pictures, judged by the colours at known positions."""

import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    CellType,
    create_rectangle,
    create_unit_cube,
    create_unit_interval,
    create_unit_square,
)
from exact import interpolant

import slod_fenicsx as slod
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.physics.media import coefficient_from_image
from slod_fenicsx.view import drawing
from slod_fenicsx.view.plotting import (
    plot_basis_function,
    plot_coefficient,
    plot_field,
    plot_patches,
)
from tests.physics.test_spaces import closed_curve, space, sphere

pytest.importorskip("pyvista")
matplotlib = pytest.importorskip("matplotlib")


def colour(figure, x, y, panel=0):
    """Return the RGB colour that a panel shows at the point (x, y) of the mesh."""
    image = [axes for axes in figure.axes if axes.images][panel].images[0]
    left, right, bottom, top = image.get_extent()
    pixels = np.asarray(image.get_array())
    row = int((top - y) / (top - bottom) * pixels.shape[0])
    return pixels[row, int((x - left) / (right - left) * pixels.shape[1])]


def hue(rgb):
    red, _, blue = rgb
    return "red" if red > blue + 0.15 else "blue" if blue > red + 0.15 else "grey"


@pytest.fixture
def wave():
    """A field on a wide domain far from the origin: real part by x, imaginary part by y."""
    mesh = create_rectangle(MPI.COMM_WORLD, [(1e6, -1e3), (1e6 + 4e3, 0)], (8, 4))
    V = fem.functionspace(mesh, ("Lagrange", 2))
    return interpolant(V, lambda x: (x[0] - 1e6) / 2e3 - 1 + 1j * (x[1] / 500 + 1))


def test_parts_of_a_field_are_drawn_where_they_are(wave, tmp_path):
    corners = [(1e6 + 10, -990), (1e6 + 3990, -990), (1e6 + 10, -10)]
    real = plot_field(wave, tmp_path / "new" / "u.png")
    assert [hue(colour(real, *corner)) for corner in corners] == ["blue", "red", "blue"]
    assert (tmp_path / "new" / "u.png").read_bytes().startswith(b"\x89PNG")
    imag = plot_field(wave, tmp_path / "u.pdf", part="imag", clim=(-2, 2), title="Wave")
    assert [hue(colour(imag, *corner)) for corner in corners] == ["blue", "blue", "red"]
    assert imag.axes[1].get_ylim() == (-2, 2)
    assert imag.get_suptitle() == "Wave"


def test_coefficient_shows_through_where_the_field_vanishes(wave, tmp_path):
    speed = coefficient_from_image(wave.function_space.mesh, [1, 2], axes="y", extent=(0, -1e3))
    figure = plot_field(wave, tmp_path / "u.png", over=speed)
    np.testing.assert_allclose(colour(figure, 1e6 + 2e3, -250), 1, atol=0.03)
    np.testing.assert_allclose(colour(figure, 1e6 + 2e3, -750), 0.45, atol=0.03)
    assert hue(colour(figure, 1e6 + 3e3, -750)) == "red"

    figure = plot_coefficient(speed, tmp_path / "c.png")
    for y, value in [(-490, 0.0), (-510, 1.0)]:
        expected = matplotlib.colormaps["viridis"](value)[:3]
        np.testing.assert_allclose(colour(figure, 1e6 + 100, y), expected, atol=0.02)


def test_interval_gives_a_line_and_no_path_gives_a_pyplot_figure():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    V = fem.functionspace(create_unit_interval(MPI.COMM_WORLD, 5), ("Lagrange", 3))
    figure = plot_field(interpolant(V, lambda x: 1j * x[0] ** 3), part="abs")
    assert figure is pyplot.gcf()
    pyplot.close(figure)
    x, y = figure.axes[0].lines[0].get_data()
    assert (np.diff(x) > -1e-14).all()
    np.testing.assert_allclose(y, x**3, atol=1e-13)


def test_volume_is_sliced(tmp_path):
    mesh = create_unit_cube(MPI.COMM_WORLD, 8, 8, 8, CellType.hexahedron)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    # Positive in the interior only, so that a picture of the surface would have no red.
    u = interpolant(V, lambda x: np.where(abs(x - 0.5).max(axis=0) < 0.3, 1.0, -1.0))
    pixels = np.asarray(plot_field(u, tmp_path / "u.png").axes[0].images[0].get_array())
    assert (pixels[..., 0] > pixels[..., 2] + 0.15).mean() > 0.02


@pytest.mark.slow
def test_patches_get_lighter_with_their_order(tmp_path):
    coarse = CoarseMesh.boxes(create_unit_square(MPI.COMM_WORLD, 16, 16), 1 / 8)
    centres = (np.arange(3, 7) + 0.5) / 8
    cell = coarse.cell_at((centres[0], centres[0]))
    figure = plot_patches(coarse, cell, 2, tmp_path / "patches.png", patches="cells")
    greys = [colour(figure, x, centres[0])[0] for x in centres]
    np.testing.assert_allclose(greys, np.linspace(0, 0.95, 4), atol=0.02)
    with pytest.raises(ValueError, match="from 0 to 63"):
        plot_patches(coarse, 64, 2, tmp_path / "patches.png")
    with pytest.raises(ValueError, match="at least 1"):
        plot_patches(coarse, cell, 0, tmp_path / "patches.png")


def test_tile_shows_the_cell_its_core_and_its_patch(tmp_path):
    coarse = CoarseMesh.boxes(create_unit_square(MPI.COMM_WORLD, 32, 32), 1 / 16)
    cell = coarse.cell_at((0.47, 0.47))
    with pytest.raises(ValueError, match="patches must be one of"):
        plot_patches(coarse, cell, 2, tmp_path / "tile.png", patches="auto")
    figure = plot_patches(coarse, cell, 2, tmp_path / "tile.png")
    greys = np.array([colour(figure, *centre)[0] for centre in coarse.centres])
    levels = np.rint(3 * greys / 0.95)
    core, patch = coarse._tile(cell, 2)
    for level, cells in enumerate([[cell], core, patch]):
        assert set(np.flatnonzero(levels <= level)) == set(cells)


@pytest.mark.slow
@pytest.mark.parametrize("element", [("P", 1, (2,)), ("N1curl", 1)], ids=str)
def test_component_or_magnitude_of_a_vector_field(tmp_path, element):
    V = fem.functionspace(create_unit_square(MPI.COMM_WORLD, 2, 2), element)
    u, path = interpolant(V, lambda x: [3 + 12j + 0 * x[0], -4 + 0 * x[0]]), tmp_path / "u.png"
    hues = [hue(colour(plot_field(u, path, component=i), 0.3, 0.6)) for i in (0, 1)]
    assert hues == ["red", "blue"]
    for part, label, size in [("real", "|Re u|", 5), ("abs", "|u|", 13)]:
        bar = plot_field(u, path, part=part).axes[1]
        assert (bar.get_ylabel(), bar.get_ylim()) == (label, pytest.approx((0, size)))
    with pytest.raises(ValueError, match="coefficient must be a scalar"):
        plot_coefficient(u, path)


@pytest.mark.slow
def test_mixed_basis_function_and_its_source(tmp_path):
    mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
    phi = fem.Function(space(mesh, [("RT", 1), ("DG", 0)]))
    phi.sub(0).interpolate(lambda x: np.outer([3, -4], np.ones(x.shape[1])))
    phi.sub(1).interpolate(lambda x: np.where(x[0] < 0.5, 12, -12))
    g = interpolant(space(mesh, ("DG", 0, (3,))), lambda x: np.outer([0, 1, -1], 1 + x[0]))
    solver = SimpleNamespace(coarse=CoarseMesh.boxes(mesh, 0.5), basis_function=lambda _: (phi, g))
    for component, hues in [(1, ["blue", "red"]), (2, ["red", "blue"])]:
        figure = plot_basis_function(solver, 0, tmp_path / "basis.png", component=component)
        assert [hue(colour(figure, 0.3, 0.6, panel)) for panel in (0, 1)] == hues
    assert plot_field(phi, tmp_path / "u.png").axes[1].get_ylim() == pytest.approx((0, 13))


def test_surface_is_drawn_and_curve_is_refused(tmp_path):
    u = interpolant(space(sphere("triangle"), ("P", 2)), lambda x: np.sin(5 * x[2]))
    pixels = np.asarray(plot_field(u, tmp_path / "u.png").axes[0].images[0].get_array())
    redness = pixels[..., 0] - pixels[..., 2]
    assert min((redness > 0.15).mean(), (redness < -0.15).mean()) > 0.02
    with pytest.raises(ValueError, match="curve in 2D.*write_field"):
        plot_field(fem.Function(space(closed_curve(2), ("P", 1))), tmp_path / "u.png")


def test_vector_basis_function_and_source_in_3d(tmp_path):
    mesh = create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    pair = [
        interpolant(fem.functionspace(mesh, element), lambda x, s=s: s * np.ones_like(x))
        for element, s in [(("N1curl", 1), np.c_[[1, 1, -1]]), (("DG", 0, (3,)), np.c_[[0, 0, 1]])]
    ]
    solver = SimpleNamespace(coarse=CoarseMesh.boxes(mesh, 0.5), basis_function=lambda cell: pair)
    figure = plot_basis_function(solver, 0, tmp_path / "basis.png", component=2)
    phi, g = (np.asarray(axes.images[0].get_array()) for axes in figure.axes if axes.images)
    assert (phi[..., 2] > phi[..., 0] + 0.15).mean() > 0.1
    assert (g[..., 0] > g[..., 2] + 0.15).mean() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("patches", "H"), [("cells", 1 / 8), ("tiles", 1 / 16)])
def test_basis_function_and_source_are_drawn_on_their_patch(tmp_path, patches, H):
    mesh = create_unit_square(MPI.COMM_WORLD, 32, 32, CellType.quadrilateral)
    a = slod.helmholtz_form(fem.functionspace(mesh, ("Lagrange", 1)), 4)
    solver = slod.Solver(a, CoarseMesh.boxes(mesh, H), oversampling=2, patches=patches)
    cell = solver.coarse.cell_at((0.44, 0.44))
    figure = plot_basis_function(solver, cell, tmp_path / "basis.png", part="abs")
    for panel in (0, 1):
        assert colour(figure, 0.44, 0.44, panel).sum() > 1
        assert colour(figure, 0.9, 0.9, panel).sum() < 0.1


def test_missing_opengl_is_an_error_and_not_a_crash(wave, tmp_path, monkeypatch):
    if sys.platform != "linux" or Path(sys.prefix, "conda-meta").is_dir():
        pytest.skip("takes OpenGL away through LD_LIBRARY_PATH, which conda's libraries ignore")
    for library in ("libEGL.so", "libEGL.so.1", "libOSMesa.so", "libOSMesa.so.6", "libOSMesa.so.8"):
        (tmp_path / library).touch()
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path), prepend=":")
    monkeypatch.delenv("DISPLAY", raising=False)
    drawing._check_opengl.cache_clear()
    with pytest.raises(RuntimeError, match="libosmesa6"):
        plot_field(wave, tmp_path / "u.png")


def test_missing_pyvista_is_named(wave, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ImportError, match=r"(?s)pyvista.*plot"):
        plot_field(wave, tmp_path / "u.png")


def test_bad_input_is_refused(wave, tmp_path):
    path = tmp_path / "u.png"
    other = fem.Function(fem.functionspace(create_unit_square(MPI.COMM_WORLD, 2, 2), ("DG", 0)))
    with pytest.raises(ValueError, match="part must be one of"):
        plot_field(wave, path, part="phase")
    with pytest.raises(ValueError, match="low < high"):
        plot_field(wave, path, clim=(1, -1))
    with pytest.raises(ValueError, match="another mesh"):
        plot_field(wave, path, over=other)
    with pytest.raises(ValueError, match="picture format"):
        plot_field(wave, tmp_path / "u.vtu")
    with pytest.raises(TypeError, match="Interpolate"):
        plot_field(ufl.real(wave), path)
    wave.x.array[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        plot_field(wave, path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2])
def test_names_and_titles_that_are_no_formulas_stay_text(tmp_path, dim):
    comm = MPI.COMM_WORLD
    mesh = create_unit_interval(comm, 4) if dim == 1 else create_unit_square(comm, 4, 4)
    eps = fem.Function(fem.functionspace(mesh, ("DG", 0)), name=r"$\eps_r$")
    eps.interpolate(lambda x: 1 + x[0])
    figure = plot_coefficient(eps, tmp_path / "plain.png", title=r"from $5 to $\undefined")
    assert (tmp_path / "plain.png").stat().st_size > 0
    assert figure.get_suptitle().replace(r"\$", "$") == r"from $5 to $\undefined"
    assert plot_coefficient(eps, tmp_path / "math.png", title="$x^2$").get_suptitle() == "$x^2$"


def test_the_frames_of_a_movie_share_their_colours(tmp_path, monkeypatch):
    monkeypatch.setattr(drawing, "_PIXELS", 100)
    V = fem.functionspace(create_unit_square(MPI.COMM_WORLD, 2, 2), ("Lagrange", 1))
    fields = [fem.Function(V) for _ in range(3)]
    for u, value in zip(fields, (0, 1e-3, -2e-3), strict=True):
        u.x.array[:] = value
    assert plot_field(fields, tmp_path / "u.gif", times=[0, 1, 2], title="$ pulse") is None
    with pytest.importorskip("PIL.Image").open(tmp_path / "u.gif") as movie:
        colours = []
        for number in range(movie.n_frames):
            movie.seek(number)
            colours.append(movie.convert("RGB").getpixel((movie.width // 2, movie.height // 2)))
    expected = [matplotlib.colors.to_rgb(name) for name in ("white", "#e8482f", "#08306b")]
    assert np.array(colours) / 255 == pytest.approx(np.array(expected), abs=0.05)
    with pytest.raises(ValueError, match="must end in .gif or .webp"):
        plot_field(fields, tmp_path / "u.png")
