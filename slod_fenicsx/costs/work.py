"""The unit of all costs, and what each kind of work takes in it.

The unit is the *operation*: one real floating-point operation inside a large matrix product. Work
is counted and never timed, so the same input takes the same route. `benchmarks/calibrate.py` fits
the weights. They need to be right to about a third.

Every route costs about 1.7 times as much for a form that is not symmetric, so that is left out.
"""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Work:
    """Amounts of each kind of work; or, as `WEIGHTS`, the operations that one unit of each takes.

    Attributes:
        kernel: Products in FFCx's kernels, taken as one quadrature point for each node.
        oriented_entries: Entries of element matrices whose edges or faces have an orientation.
        matrix_entries: Entries of element matrices that go into the fine PETSc matrix.
        fine_unknowns: Unknowns that MUMPS orders and eliminates.
        factor_entries: Entries of the factors that MUMPS makes.
        factor_products: Complex products that MUMPS makes them with.
        fine_cells: Fine cells that are sorted into blocks.
        block_entries: Entries of element matrices that go into blocks.
        pattern_entries: Those of blocks with a pattern of their own, which must be analysed.
        blocks: Blocks, each with its bookkeeping.
        condensed_entries: Real numbers in the factors of distinct blocks.
        condensed_products: Real products that make them.
        patches: Distinct patches, each with its bookkeeping.
        patch_entries: Real numbers in the dense matrices of distinct patches.
        patch_products: Real products among those.
        coarse_entries: Entries that blocks add to the coarse matrix.
        coarse_products: Real products that make them.
    """

    kernel: float = 0.0
    oriented_entries: float = 0.0
    matrix_entries: float = 0.0
    fine_unknowns: float = 0.0
    factor_entries: float = 0.0
    factor_products: float = 0.0
    fine_cells: float = 0.0
    block_entries: float = 0.0
    pattern_entries: float = 0.0
    blocks: float = 0.0
    condensed_entries: float = 0.0
    condensed_products: float = 0.0
    patches: float = 0.0
    patch_entries: float = 0.0
    patch_products: float = 0.0
    coarse_entries: float = 0.0
    coarse_products: float = 0.0

    @property
    def operations(self) -> float:
        """The weighted sum."""
        return sum(getattr(self, f.name) * getattr(WEIGHTS, f.name) for f in fields(self))


WEIGHTS = Work(
    kernel=100,
    oriented_entries=5.9e3,
    matrix_entries=550,
    fine_unknowns=7.7e4,
    factor_entries=1.9e3,
    factor_products=24,
    fine_cells=2.4e4,
    block_entries=780,
    pattern_entries=1.7e3,
    blocks=9.5e6,
    condensed_entries=240,
    condensed_products=4.5,
    patches=5.8e7,
    patch_entries=350,
    patch_products=0.48,
    coarse_entries=2.6e3,
    coarse_products=6.6,
)
