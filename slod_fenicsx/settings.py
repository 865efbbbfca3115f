"""The options of the offline phase, checked and parsed once."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from slod_fenicsx.slod.basis.families import Cells, Family, LodCells, Tiles
from slod_fenicsx.slod.local.choice import LocalSolverChoice, OnCondensedBlocks, OnSubmeshes
from slod_fenicsx.support.errors import check_choice, check_integer, check_positive

#: The name of the direct route, in the argument `patches` and in the report.
WHOLE = "whole"
#: The relative error that is small enough, unless `tol` is given.
TARGET = 3e-3
#: The same for the data of a sweep, and for a scattering matrix.
DATA_TARGET = 1e-3
#: The families by the names that users give as `method` and `patches`.
FAMILIES = {(family.method, family.name): family for family in (Tiles(), Cells(), LodCells())}


class Direct(Enum):
    """When the direct route runs."""

    ALWAYS = auto()
    WHERE_SLOD_DOES_NOT_PAY = auto()
    NEVER = auto()


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `Solver`, which explains them."""

    oversampling: int | None = None
    patches: str = "auto"
    tol: float | None = None
    method: str = "slod"
    local_solver: str | None = None
    petsc_options: Mapping[str, Any] | None = None
    selection: str = "flux"
    seed: int | None = None
    memory_limit: float | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        """Raise a TypeError or ValueError for a bad option."""
        if self.seed is not None:
            object.__setattr__(self, "seed", check_integer("seed", self.seed, 0))
        if self.oversampling is not None:
            order = check_integer("oversampling", self.oversampling, 1)
            object.__setattr__(self, "oversampling", order)
        object.__setattr__(self, "tol", check_positive("tol", self.tol, below=1))
        check_positive("memory_limit", self.memory_limit)
        check_choice("patches", self.patches, ("auto", Tiles.name, Cells.name, WHOLE))
        check_choice("method", self.method, ("slod", "lod"))
        if self.local_solver is not None:
            check_choice("local_solver", self.local_solver, ("condensed", "submesh"))
        check_choice("selection", self.selection, ("flux", "sampling"))
        if self._samples and self.local_solver == "condensed":
            raise ValueError("selection='sampling' needs local_solver='submesh', its default.")
        if self._samples and self.method == "lod":
            raise ValueError("selection='sampling' needs method='slod': the LOD selects nothing.")
        if self._needs_cells and self.patches not in ("auto", Cells.name):
            raise ValueError(
                "method='lod' and selection='sampling' need patches='cells' or 'auto'."
            )
        options = {} if self.petsc_options is None else self.petsc_options
        if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
            raise TypeError(
                f"petsc_options must be a dict such as {{'pc_type': 'lu'}}, not {options!r}."
            )
        object.__setattr__(self, "petsc_options", dict(options))
        self._refuse_unused()

    def _refuse_unused(self) -> None:
        """Raise a ValueError for an option that the others leave without effect."""
        if self.seed is not None and not self._samples:
            raise ValueError("seed has no effect without selection='sampling'. Leave it out.")
        if self.patches != WHOLE:
            return
        for name in ("oversampling", "local_solver"):
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{name} has no effect with patches='whole', which solves no patch problems. "
                    "Leave out one of the two."
                )
        unused = sorted(self.ksp_options.keys() - self.mumps_options.keys())
        if unused:
            raise ValueError(
                f"The petsc_options {unused} have no effect with patches='whole', which always "
                "factors with MUMPS. Pass only options that start with 'mat_mumps_'."
            )

    @property
    def _samples(self) -> bool:
        return self.selection == "sampling"

    @property
    def _needs_cells(self) -> bool:
        return self.method == "lod" or self._samples

    @property
    def ksp_options(self) -> dict[str, Any]:
        """The `petsc_options`, without leading dashes."""
        return {name.lstrip("-"): value for name, value in (self.petsc_options or {}).items()}

    @property
    def mumps_options(self) -> dict[str, Any]:
        """Those of the `ksp_options` that the direct route takes."""
        options = self.ksp_options
        return {name: options[name] for name in options if name.startswith("mat_mumps_")}

    @property
    def family(self) -> Family:
        """The family of patches that is refined until it is accurate enough."""
        on_cells = self._needs_cells or self.patches == Cells.name
        return FAMILIES[self.method, Cells.name if on_cells else Tiles.name]

    @property
    def may_choose_family(self) -> bool:
        """Whether the first pass may take the paper's patches in place of tiles."""
        return self.patches == "auto" and not self._needs_cells

    @property
    def local_solver_choice(self) -> LocalSolverChoice:
        """What solves the patch problems."""
        if self._samples:
            return OnSubmeshes(self.seed or 0)
        return OnSubmeshes(None) if self.local_solver == "submesh" else OnCondensedBlocks()

    @property
    def direct(self) -> Direct:
        """When the direct route runs. Any option that says how to build a basis asks for one."""
        if self.patches == WHOLE:
            return Direct.ALWAYS
        if self.may_choose_family and self.oversampling is None and self.local_solver != "submesh":
            return Direct.WHERE_SLOD_DOES_NOT_PAY
        return Direct.NEVER

    @property
    def target(self) -> float:
        """The relative error that is small enough."""
        return self.tol or TARGET

    @property
    def refines(self) -> bool:
        """Whether patches and sources may change until the estimated error is small."""
        return self.tol is not None or (self.oversampling is None and self.method == "slod")
