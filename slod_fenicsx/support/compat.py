"""What the package needs of its installation, checked on import."""

import importlib.machinery
from pathlib import Path

import numpy as np

_HOW_TO_GET_IT = (
    'With Python 3.12 or later on Linux, run `pip install ".[dolfinx]"` in the checkout, which '
    "brings the wheel dolfinx-solver-complex. With conda, install fenics-dolfinx together with "
    "'petsc=*=complex*'. In the official Docker image, run `source dolfinx-complex-mode`."
)


def check_installation() -> None:
    """Raise an ImportError unless DOLFINx 0.11 or later is there, with complex PETSc."""
    try:
        # PETSc must find MPI already started, so the order of these imports matters.
        from mpi4py import MPI  # noqa: F401, I001
        import dolfinx
        from petsc4py import PETSc
    except ImportError as error:
        raise ImportError(
            f"slod_fenicsx needs DOLFINx 0.11 with complex PETSc ({error}). {_HOW_TO_GET_IT}"
        ) from error
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.complex128:
        raise ImportError(
            f"slod_fenicsx needs a complex PETSc build in double precision, but this one computes "
            f"in {'real ' if scalar.kind == 'f' else ''}{scalar}. {_HOW_TO_GET_IT}"
        )
    version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
    if version < (0, 11):
        raise ImportError(
            f"slod_fenicsx needs DOLFINx 0.11, but found {dolfinx.__version__}. {_HOW_TO_GET_IT}"
        )
    loops = Path(__file__).with_name("_loops")
    if not any(loops.with_suffix(s).exists() for s in importlib.machinery.EXTENSION_SUFFIXES):
        raise ImportError(
            f"The compiled modules of slod_fenicsx are not built in {loops.parents[1]}. Run "
            "`make setup` or `pip install -e .` in the checkout, or leave the checkout's folder "
            "to use an installed copy."
        )


check_installation()
