"""The one traversal of the patches of a pass, with all that needs their blocks on the way.

The Schur complement of a block is at hand from its first patch to its last. So the block adds its
part of the coarse matrix then. Where correctors are not kept, the patches also solve for the probes
of the estimate, which would otherwise take a second traversal.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field

import numpy as np

from slod_fenicsx.slod.basis.build import PatchProblems, PatchSolver, Solved, by_kind
from slod_fenicsx.slod.basis.functions import Functions
from slod_fenicsx.slod.fine.condensed import Condensed
from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.offline.coarse_matrix import EarlyParts
from slod_fenicsx.slod.offline.probes import Probed
from slod_fenicsx.support.arrays import times, widened
from slod_fenicsx.support.sides import Side


@dataclass(frozen=True)
class Known:
    """What has been computed for the kinds of blocks and of patches, on this rank.

    Attributes:
        condensed: The blocks, by kind.
        functions: The functions of the patches, by key.
        correctors: Their correctors, as far as they are kept.
        probed: For each patch by number, what it has solved for in place of its corrector.
    """

    condensed: Mapping[int, Condensed] = field(default_factory=dict)
    functions: Mapping[bytes, Functions] = field(default_factory=dict)
    correctors: Mapping[bytes, Pair] = field(default_factory=dict)
    probed: Mapping[int, Probed] = field(default_factory=dict)


class Traversal:
    """Collects the results of this rank's patches.

    Attributes:
        functions: As in `Known`.
        correctors: As in `Known`.
        probed: As in `Known`; None without probes.
    """

    def __init__(
        self,
        patches: list[Patch],
        known: Known,
        with_corrector: Container[bytes],
        probes: np.ndarray | None,
    ) -> None:
        """Take over what is known. `probes` are the rough ones, if patches must solve for them."""
        self._kinds = by_kind(patches)
        self._with_corrector = with_corrector
        self._probes = probes
        self.functions = {key: known.functions[key] for key in self._kinds & known.functions.keys()}
        self.correctors = {
            key: known.correctors[key] for key in self._kinds & known.correctors.keys()
        }
        self._probed: dict[int, Probed] = {}
        self.probed = None if probes is None else self._probed
        if probes is not None:
            for patch in patches:
                earlier = known.probed.get(patch.number)
                if earlier is not None and earlier.key == patch.key:
                    self._probed[patch.number] = earlier
            for key, pair in self.correctors.items():
                self._probe(key, pair[Side.FORM])

    def unsolved(self) -> list[Patch]:
        """Return one patch of each kind of which something is missing."""
        return [
            patches[0]
            for key, patches in self._kinds.items()
            if key not in self.functions
            or (self._probes is not None and any(p.number not in self._probed for p in patches))
        ]

    def run(self, problems: PatchProblems, solver: PatchSolver, early: EarlyParts | None) -> None:
        """Solve those patches. Collective."""

        def receive(patch: Patch, solved: Solved, loads: np.ndarray | None) -> None:
            self.functions.setdefault(patch.key, solved.functions)
            if loads is None:
                self.correctors[patch.key] = solved.correctors
                self._probe(patch.key, solved.correctors[Side.FORM])
            elif self._probes is not None:
                self._note(patch.key, solved.correctors[Side.FORM])
            if early is not None:
                early.add_finished(patch, self.functions, problems.complements)

        def loads_of(patch: Patch) -> np.ndarray | None:
            return None if patch.key in self._with_corrector else self._loads(patch.key)

        problems.solve(self.unsolved(), solver, loads_of, receive)

    def _loads(self, key: bytes) -> np.ndarray:
        """Return the probes on the cores of all patches of one kind, side by side."""
        if self._probes is None:
            return np.zeros((len(self._kinds[key][0].core_rows), 0))
        return np.hstack([self._probes[patch.core_rows] for patch in self._kinds[key]])

    def _probe(self, key: bytes, corrector: np.ndarray) -> None:
        if self._probes is not None:
            self._note(key, times(widened(corrector), self._loads(key)))

    def _note(self, key: bytes, solutions: np.ndarray) -> None:
        patches = self._kinds[key]
        for patch, values in zip(patches, np.hsplit(solutions, len(patches)), strict=True):
            self._probed[patch.number] = Probed(key, values)
