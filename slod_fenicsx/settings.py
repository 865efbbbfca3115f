"""The options of the offline phase, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from slod_fenicsx.support.errors import check_choice, check_integer, check_positive


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `Solver`, which explains them."""

    oversampling: int | None = None
    patches: str = "auto"
    tol: float | None = None
    method: str = "slod"
    local_solver: str = "auto"
    petsc_options: Mapping[str, Any] | None = None
    selection: str = "flux"
    seed: int = 0
    memory_limit: float | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        """Raise a TypeError or ValueError for a bad option."""
        object.__setattr__(self, "seed", check_integer("seed", self.seed, 0))
        if self.oversampling is not None:
            order = check_integer("oversampling", self.oversampling, 1)
            object.__setattr__(self, "oversampling", order)
        object.__setattr__(self, "tol", check_positive("tol", self.tol, below=1))
        check_positive("memory_limit", self.memory_limit)
        check_choice("patches", self.patches, ("auto", "tiles", "cells"))
        check_choice("method", self.method, ("slod", "lod"))
        check_choice("local_solver", self.local_solver, ("auto", "condensed", "submesh"))
        check_choice("selection", self.selection, ("flux", "sampling"))
        if self.selection == "sampling" and "condensed" in self.local_solver:
            raise ValueError("selection='sampling' needs local_solver='submesh' or 'auto'.")
        if self.selection == "sampling" and self.method == "lod":
            raise ValueError("selection='sampling' needs method='slod': the LOD selects nothing.")
        if self.patches == "tiles" and self.of_the_paper:
            raise ValueError(
                "method='lod' and selection='sampling' need patches='cells' or 'auto'."
            )
        options = {} if self.petsc_options is None else self.petsc_options
        if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
            raise TypeError(
                f"petsc_options must be a dict such as {{'pc_type': 'lu'}}, not {options!r}."
            )
        object.__setattr__(self, "petsc_options", dict(options))

    @property
    def of_the_paper(self) -> bool:
        """Whether the options ask for the paper's patches."""
        return self.patches == "cells" or self.method == "lod" or self.selection == "sampling"

    @property
    def route(self) -> str:
        """The local route that runs."""
        submesh = self.local_solver == "submesh" or self.selection == "sampling"
        return "submesh" if submesh else "condensed"

    @property
    def adapts(self) -> bool:
        """Whether patches and sources may change until the estimated error is small."""
        return self.tol is not None or (self.oversampling is None and self.method == "slod")
