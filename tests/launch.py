"""Start Python under ``mpiexec`` from a test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def under_mpiexec(ranks, *arguments, limit=600, cwd=None):
    """Run Python with some arguments on so many ranks, for at most `limit` seconds.

    After the arguments "-m", "mpi4py", a failure on one rank ends all of them.
    """
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "MPIEXEC_TIMEOUT": str(limit),  # so that a hang leaves no ranks behind
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # There may be more ranks than cores.
    }
    command = [mpiexec, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=limit + 20, env=environment, cwd=cwd
    )
