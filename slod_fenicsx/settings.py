"""The options of the offline phase, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from slod_fenicsx.support.errors import check_choice, check_integer, check_positive


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `Solver`, which explains them."""

    oversampling: int = 2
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
        for name, least in (("oversampling", 1), ("seed", 0)):
            object.__setattr__(self, name, check_integer(name, getattr(self, name), least))
        object.__setattr__(self, "tol", check_positive("tol", self.tol, below=1))
        check_positive("memory_limit", self.memory_limit)
        check_choice("method", self.method, ("slod", "lod"))
        check_choice("local_solver", self.local_solver, ("auto", "condensed", "submesh"))
        check_choice("selection", self.selection, ("flux", "sampling"))
        if self.selection == "sampling" and "condensed" in self.local_solver:
            raise ValueError("selection='sampling' needs local_solver='submesh' or 'auto'.")
        if self.selection == "sampling" and self.method == "lod":
            raise ValueError("selection='sampling' needs method='slod': the LOD selects nothing.")
        options = {} if self.petsc_options is None else self.petsc_options
        if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
            raise TypeError(
                f"petsc_options must be a dict such as {{'pc_type': 'lu'}}, not {options!r}."
            )
        object.__setattr__(self, "petsc_options", dict(options))
