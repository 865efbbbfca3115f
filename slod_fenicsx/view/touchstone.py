"""Write scattering matrices as a Touchstone file, for circuit simulators and scikit-rf."""

import os

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from slod_fenicsx.physics.parameters import as_numbers
from slod_fenicsx.support.errors import require
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.view.output import as_path

#: The format asks for a reference impedance. Waves that are normalised to power fit any.
_OHMS = 50.0


def write_touchstone(path: str | os.PathLike[str], hertz: npt.ArrayLike, S: npt.ArrayLike) -> None:
    """Write the result of `scattering_matrix` to a Touchstone file. This needs scikit-rf.

    The file's time dependence is exp(+jωt), so it holds the conjugate of S. Each mode is one of its
    ports. Under MPI every rank calls this, and rank 0 writes.

    Args:
        path: The file, ending in ``.s<n>p`` for n modes, as in ``filter.s2p``. Missing folders are
            created.
        hertz: The f frequencies in Hz, which are ω / 2π. They are written in ascending order.
        S: The (f, n, n) matrices, or one (n, n) matrix for a single frequency.

    Raises:
        ValueError: If the shapes or the ending do not fit, or a frequency occurs twice.
    """
    comm = MPI.COMM_WORLD
    with collective(comm):
        path = as_path(path)
        frequencies, matrices = _checked(hertz, S)
        ending = f".s{matrices.shape[1]}p"
        if path.suffix.lower() != ending:
            raise ValueError(
                f"path must end in {ending}, by which readers know the number of ports: {path}"
            )
        skrf = require("skrf", "touchstone")
        if comm.rank == 0:
            axis = skrf.Frequency.from_f(frequencies, unit="Hz")
            network = skrf.Network(frequency=axis, s=matrices.conj(), z0=_OHMS, name=path.stem)
            text = network.write_touchstone(return_string=True, skrf_comment=False)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="ascii")


def _checked(hertz: npt.ArrayLike, S: npt.ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return (f,) ascending frequencies, and their (f, n, n) matrices."""
    frequencies = np.atleast_1d(as_numbers(hertz, "hertz"))
    matrices = as_numbers(S, "S").astype(complex)
    if matrices.ndim == 2:
        matrices = matrices[None]
    is_square = matrices.ndim == 3 and matrices.shape[1] == matrices.shape[2]
    if not is_square or frequencies.shape != matrices.shape[:1] or matrices.size == 0:
        raise ValueError(
            f"S must have the shape (f, n, n) for f frequencies, but has {np.shape(S)} for hertz "
            f"of shape {np.shape(hertz)}."
        )
    ascending, order = np.unique(frequencies.real, return_index=True)
    if frequencies.imag.any() or ascending[0] < 0 or len(ascending) < len(frequencies):
        raise ValueError("hertz must hold distinct real frequencies, none of them negative.")
    return ascending.astype(float), matrices[order]
