"""A movie, from one picture for each frame."""

from __future__ import annotations

import io
from collections.abc import Iterable

from dolfinx.mesh import Mesh

from slod_fenicsx.support.errors import require
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.view.drawing import FilePath, Layer, compose_figure
from slod_fenicsx.view.output import as_path

#: The formats in which Pillow writes movies, and which browsers play.
_FORMATS = (".gif", ".webp")
_DPI = 90
_MILLISECONDS = 80


def write_movie(
    mesh: Mesh, frames: Iterable[tuple[list[Layer], str]], path: FilePath | None
) -> None:
    """Draw frames, each from its layers and its heading, and write them as a loop. Collective."""
    file = None if path is None else as_path(path)
    if file is None or file.suffix not in _FORMATS:
        raise ValueError(
            f"A list of fields gives a movie, whose path must end in {' or '.join(_FORMATS)}, "
            f"but is {path}. For one picture, pass one field."
        )
    images = []
    for layers, title in frames:
        figure = compose_figure(mesh, [layers], title, in_pyplot=False)
        with collective(mesh.comm):
            if figure is not None:
                picture = io.BytesIO()
                figure.savefig(picture, format="png", dpi=_DPI)
                images.append(require("PIL.Image", "plot").open(picture))
    with collective(mesh.comm):
        if images:
            file.parent.mkdir(parents=True, exist_ok=True)
            first, *others = images
            first.save(file, save_all=True, append_images=others, duration=_MILLISECONDS, loop=0)
