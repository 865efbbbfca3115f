"""The Numba settings that all kernels share, and a disk cache that cannot go stale."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba

#: For each module with kernels, a hash of its source and of all such modules that it draws on.
_stamps: dict[str, str] = {}


def _stamp(namespace: dict[str, Any]) -> str:
    name = namespace["__name__"]
    if name not in _stamps:
        origins = {
            value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
            for value in namespace.values()
        }
        used = "".join(sorted(_stamps[origin] for origin in _stamps.keys() & origins))
        source = Path(namespace["__file__"]).read_bytes()
        _stamps[name] = hashlib.sha256(source + used.encode()).hexdigest()[:12]
    return _stamps[name]


_stamp(globals())  # The settings below count too.


def jit[Kernel: Callable[..., object]](function: Kernel) -> Kernel:
    """Compile a kernel, cached on disk. Sums may be reordered; NaN and infinity keep working."""
    # A cached kernel holds copies of those that it calls, but Numba watches only its own file.
    # The name is part of the cache's key, so a change in the others then makes a new entry.
    function.__qualname__ += f"_{_stamp(cast(Any, function).__globals__)}"
    options = {"cache": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    return cast(Kernel, numba.njit(**options)(function))
