"""A stored basis as one plain record, whichever version of the format it comes from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.sources import SourceRule
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.storage.coarse_matrix import MatrixSample

#: The JSON header of a file, with the keys of the latest version.
Header: TypeAlias = Mapping[str, Any]
#: Some matrices for each of a list of patches. Those that were one object are again.
Matrices: TypeAlias = Sequence[Sequence[np.ndarray]]


@dataclass(frozen=True, kw_only=True)
class Record:
    """The basis of a file with n coarse cells, m supports and p patches.

    What is large stays in the file, and has a function that reads one rank's share of it.

    Attributes:
        sources: How the coarse cells were divided into sources.
        orientation: (n,) as `identity.orientations` gave it.
        supports: The patches that carry the functions.
        sigma: (m,) their σ.
        function_rows: (m,) the rows of their functions; zero where the file does not say.
        functions: Reads the trial functions, the test functions and the shifts of some supports.
            Collective.
        patches: The patches that carry the correctors.
        corrector_rows: (p,) the rows of their correctors; zero for one that is not stored.
        correctors: Reads the corrector of each `Side`, for some patches that have them.
        matrix: If the file has the coarse matrix, this reads one rank's part of it, given its size
            and whether to mirror the upper triangle. Collective.
        matrix_sample: If the file lacks the shifts, they follow from this.
        signatures: If those in the file are not the present `Signatures`, this computes them for
            all coarse cells. Collective.
    """

    sources: SourceRule
    orientation: np.ndarray
    supports: Patches
    sigma: np.ndarray
    function_rows: np.ndarray
    functions: Callable[[Blocks, list[Patch]], Matrices]
    patches: Patches
    corrector_rows: np.ndarray
    correctors: Callable[[list[Patch]], Matrices]
    matrix: Callable[[Blocks, int, bool], sp.csr_array] | None = None
    matrix_sample: MatrixSample | None = None
    signatures: Callable[[Blocks], np.ndarray] | None = None
