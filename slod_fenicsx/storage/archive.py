"""The container of stored bases: a ZIP file of NumPy arrays, written atomically."""

import os
import secrets
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from slod_fenicsx.support.parallel import collective


def write_archive(
    path: str | os.PathLike[str], comm: MPI.Comm, parcels: Iterable[Mapping[str, np.ndarray]]
) -> None:
    """Write the named arrays of all ranks through rank 0, one parcel at a time. Collective."""
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    archive = None
    try:
        with collective(comm):
            if comm.rank == 0:
                if target.is_dir() or not target.parent.is_dir():
                    raise FileNotFoundError(
                        f"Cannot save to {target}: give a file name in a folder that exists."
                    )
                archive = zipfile.ZipFile(scratch, "w")
        for parcel in _through_root(comm, iter(parcels)):
            with collective(comm):
                for name, array in parcel.items():
                    assert archive is not None
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
        with collective(comm):
            if archive is not None:
                archive.close()
                # On disk before it gets its name, or a crash could leave the name on an empty file.
                with scratch.open("rb+") as file:
                    os.fsync(file.fileno())
                scratch.replace(target)
    finally:
        if archive is not None:
            with suppress(OSError, ValueError):
                archive.close()
            scratch.unlink(missing_ok=True)


def _through_root(
    comm: MPI.Comm, parcels: Iterator[Mapping[str, np.ndarray]]
) -> Iterator[Mapping[str, np.ndarray]]:
    """Yield all parcels on rank 0, and as many empty ones on the other ranks."""
    for sender in range(comm.size):
        while True:
            with collective(comm):
                parcel = next(parcels, None) if comm.rank == sender else None
            if comm.bcast(parcel is None, root=sender):
                break
            gathered: Any = comm.gather(parcel)
            yield gathered[sender] if comm.rank == 0 else {}


class Archive:
    """Reads arrays from a stored basis. Their checksums are verified on the way."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Open the file."""
        self.path = Path(path)
        if not self.path.is_file():
            raise FileNotFoundError(f"There is no stored basis at {self.path}.")
        with self.damage():
            self._file = zipfile.ZipFile(self.path)

    def __getitem__(self, name: str) -> np.ndarray:
        """Read one array."""
        with self.damage(), self._file.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            # Reading to the end is what triggers the check.
            if member.read(1):
                raise ValueError(f"{name} is longer than its header says")
        return array

    @contextmanager
    def damage(self) -> Iterator[None]:
        """Report whatever goes wrong in the block as a damaged file."""
        try:
            yield
        except PermissionError:
            raise
        except Exception as error:
            raise ValueError(
                f"{self.path} is truncated, damaged, or no stored basis ({error}). Restore it, or "
                "build and save the solver again."
            ) from error

    def close(self) -> None:
        """Close the file."""
        self._file.close()
