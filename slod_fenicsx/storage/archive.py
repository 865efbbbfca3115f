"""The container of stored bases: a ZIP file of NumPy arrays, written atomically."""

import errno
import math
import os
import secrets
import stat
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np

from slod_fenicsx.support.parallel import collective


def write_archive(
    path: str | os.PathLike[str], comm: MPI.Comm, parcels: Iterable[Mapping[str, np.ndarray]]
) -> None:
    """Write the named arrays of all ranks through rank 0, one parcel at a time. Collective."""
    # A link stays, and the file that it leads to is replaced.
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    archive = None
    try:
        with collective(comm):
            if comm.rank == 0:
                if target.is_dir() or not target.parent.is_dir():
                    raise FileNotFoundError(
                        f"Cannot save to {target}: give a file name in a folder that exists."
                    )
                archive = _create(scratch, target)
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


def _create(scratch: Path, target: Path) -> zipfile.ZipFile:
    """Open a new archive with the permissions, the owner and the group of the one it replaces."""
    if not target.exists():
        return zipfile.ZipFile(scratch, "w")
    if not target.is_file() or not os.access(target, os.W_OK):
        raise PermissionError(
            f"Cannot save to {target}: it is write-protected, or no regular file. "
            "Choose another name."
        )
    earlier = target.stat()
    # The contents of a private file are never open to others, not even while they are written.
    scratch.touch(mode=0o600)
    with suppress(OSError):
        os.chown(scratch, -1, earlier.st_gid)
        os.chown(scratch, earlier.st_uid, -1)
    archive = zipfile.ZipFile(scratch, "w")
    with suppress(OSError):  # Some file systems have no permissions.
        scratch.chmod(stat.S_IMODE(earlier.st_mode))
    return archive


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
            self._check_size(name, member)
            array = np.lib.format.read_array(member, allow_pickle=False)
            # Reading to the end is what triggers the check.
            if member.read(1):
                raise ValueError(f"{name} is longer than its header says")
        return array

    def _check_size(self, name: str, member: IO[bytes]) -> None:
        """Raise if the header of an array claims more bytes than the whole file has."""
        version = np.lib.format.read_magic(member)
        is_first = version == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(member)
        member.seek(0)
        info = self._file.getinfo(f"{name}.npy")
        size = info.file_size
        if info.compress_type == zipfile.ZIP_STORED:
            size = min(size, self.path.stat().st_size)
        if math.prod(shape) * dtype.itemsize > size:
            raise ValueError(f"{name} is shorter than its header says")

    @contextmanager
    def damage(self) -> Iterator[None]:
        """Report what goes wrong in the block as a damaged file, unless the system is at fault."""
        try:
            yield
        except Exception as error:
            if _is_no_damage(error):
                raise
            raise ValueError(
                f"{self.path} is truncated, damaged, or no stored basis ({error}). Restore it, or "
                "build and save the solver again."
            ) from error

    def made_for(self, other: str) -> ValueError:
        """Return the error for a sound file that belongs to another problem."""
        return ValueError(
            f"{self.path} was made for {other}. Load it with the form and conditions that it was "
            "saved with, or build a new Solver."
        )

    def refuse_if(self, mismatch: str | None) -> None:
        """Raise that error, if there is a mismatch."""
        if mismatch:
            raise self.made_for(mismatch)

    def close(self) -> None:
        """Close the file."""
        self._file.close()


def _is_no_damage(error: Exception) -> bool:
    """Tell a lack of memory, of permission or of a working disk from what a damaged file causes."""
    if isinstance(error, OSError):
        # A damaged table of contents makes the reader seek to before the start of the file.
        return error.errno not in (None, errno.EINVAL)
    return isinstance(error, MemoryError)
