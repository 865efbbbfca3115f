"""What the package needs of its installation, and where DOLFINx 0.10 and 0.11 differ.

The installation is checked on import, so nothing of FEniCSx is imported above that.
"""

import importlib.machinery
import importlib.util
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

#: The oldest release of DOLFINx that works.
_OLDEST = (0, 10)

_BY_PIP = (
    'With Python 3.12 or later on Linux, run `pip install ".[dolfinx]"` in the checkout, which '
    "brings the wheel dolfinx-solver-complex."
)
_BY_CONDA = (
    "Run `conda env create -f environment.yml` in the checkout, which makes a new environment with "
    "fenics-dolfinx and 'petsc=*=complex*'."
)
_IN_DOCKER = "Run `source dolfinx-complex-mode`, which this Docker image offers."
_BY_HAND = (
    "Load or build a DOLFINx 0.10 or 0.11 whose PETSc was configured with "
    "--with-scalar-type=complex. Or start from a new, empty environment: docs/install.md says how."
)


def _cure(has_dolfinx: bool, is_recent: bool = True) -> str:
    """Return the advice that fits this installation. It never puts one DOLFINx over another."""
    if is_recent and shutil.which("dolfinx-complex-mode"):
        return _IN_DOCKER
    if (Path(sys.prefix) / "conda-meta").is_dir():
        return _BY_CONDA
    return _BY_HAND if has_dolfinx else f"{_BY_PIP} Or use conda: {_BY_CONDA}"


def _release() -> tuple[int, ...]:
    import dolfinx

    return tuple(int(part) for part in dolfinx.__version__.split(".")[:2])


def check_installation() -> None:
    """Raise an ImportError unless DOLFINx 0.10 or later is there, with complex PETSc."""
    try:
        # PETSc must find MPI already started, so the order of these imports matters.
        from mpi4py import MPI  # noqa: F401, I001
        import dolfinx
        from petsc4py import PETSc
    except ImportError as error:
        has_dolfinx = importlib.util.find_spec("dolfinx") is not None
        raise ImportError(
            f"slod_fenicsx needs DOLFINx with complex PETSc ({error}). {_cure(has_dolfinx)}"
        ) from error
    if _release() < _OLDEST:
        raise ImportError(
            f"slod_fenicsx needs DOLFINx 0.10 or 0.11, but found {dolfinx.__version__}. "
            f"{_cure(has_dolfinx=True, is_recent=False)}"
        )
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.complex128:
        raise ImportError(
            f"slod_fenicsx needs a complex PETSc build in double precision, but this one computes "
            f"in {'real ' if scalar.kind == 'f' else ''}{scalar}. {_cure(has_dolfinx=True)}"
        )
    loops = Path(__file__).with_name("_loops")
    if not any(loops.with_suffix(s).exists() for s in importlib.machinery.EXTENSION_SUFFIXES):
        raise ImportError(
            f"The compiled modules of slod_fenicsx are not built in {loops.parents[1]}. Run "
            "`make setup` or `pip install -e .` in the checkout, or leave the checkout's folder "
            "to use an installed copy."
        )


def nodes_of_cells(mesh: Any) -> np.ndarray:
    """Return the (cells, nodes) rows of `mesh.geometry.x` that make up each cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def coordinate_element(mesh: Any) -> Any:
    """Return the element that maps the reference cell to those of a mesh."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def _fact(cell: Any, name: str) -> Any:
    """Return a property of a UFL cell. In the UFL of DOLFINx 0.10 it is a method."""
    fact = getattr(cell, name)
    return fact() if callable(fact) else fact


def vertices_per_cell(mesh: Any) -> int:
    """Return the number of vertices of each cell."""
    return _fact(mesh.ufl_cell(), "num_vertices")


def vertices_per_facet(mesh: Any) -> int:
    """Return the number of vertices of each facet."""
    return _fact(_fact(mesh.ufl_cell(), "facet_types")[0], "num_vertices")


def facets_per_cell(mesh: Any) -> int:
    """Return the number of facets of each cell."""
    return _fact(mesh.ufl_cell(), "num_facets")


def has_simplices(mesh: Any) -> bool:
    """Tell whether the cells are intervals, triangles or tetrahedra."""
    return _fact(mesh.ufl_cell(), "is_simplex")


def is_one_number(element: Any) -> bool:
    """Tell whether a UFL element is of the family "Real", which came with DOLFINx 0.11."""
    return bool(getattr(element, "is_real", False))


def less_than(left: Any, right: Any) -> Any:
    """Return `ufl.lt` of two real expressions that hold complex data.

    FFCx 0.10 declares those complex, and C can tell only whether complex numbers are equal.
    """
    import ufl

    if _release() >= (0, 11):
        return ufl.lt(left, right)
    gap = right - left
    return ufl.ne(abs(gap) + gap, 0)


check_installation()
