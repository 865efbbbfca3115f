"""The check of a series of fields in time."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from slod_fenicsx.problem.arguments import real_numbers
from slod_fenicsx.support.forms import same_mesh


def is_series(u: object, times: object) -> bool:
    """Tell whether a user has given a list of fields, or raise if one field comes with times."""
    if times is not None and not isinstance(u, list | tuple):
        raise TypeError("times goes with a list of fields. Pass [u], or leave times out.")
    return isinstance(u, list | tuple)


def checked_times(fields: Sequence[fem.Function], times: npt.ArrayLike | None) -> np.ndarray:
    """Return the time of each of some fields, by default its number, or raise. Collective."""
    if not fields or not all(isinstance(u, fem.Function) for u in fields):
        raise TypeError("u must be a dolfinx.fem.Function, or a list of at least one.")
    mesh = fields[0].function_space.mesh
    if not all(same_mesh(u.function_space.mesh, mesh) for u in fields):
        raise ValueError("The fields lie on several meshes. Give a list of fields on one mesh.")
    if times is None:
        return np.arange(len(fields), dtype=float)
    checked = real_numbers(mesh.comm, times, "times")
    if checked.shape != (len(fields),) or not (np.diff(checked) > 0).all():
        raise ValueError(
            f"times must hold one number for each of the {len(fields)} fields, in rising order, "
            f"but is {times!r:.60}."
        )
    return checked
