# %% [markdown]
"""
# A periodic medium in 3D

The period is one coarse cell, so only a few patches differ. At full size the problem is too large
for a direct solver, so DOLFINx assembles the residual of the solution. Below that size, SLOD then
serves as a preconditioner, to measure the error too.
"""

# %%
from fixtures import cases
from fixtures.common import Parser, draw, say, write

import numpy as np
import ufl
from dolfinx import fem, la

import slod_fenicsx as slod

#: Coarse cells per side, fine cells per side of a coarse cell, and κ.
SIZES = {"small": (6, 3, 6.0), "quick": (12, 3, 12.0), "full": (24, 4, 24.0)}


def norm(L):
    """Return the Euclidean norm of an assembled linear form."""
    vector = fem.assemble_vector(fem.form(L))
    vector.scatter_reverse(la.InsertMode.add)
    return la.norm(vector)


# %% [markdown]
# ## The basis
#
# A stiff cube fills the middle of each period. With `patches="cells"` each coarse cell has a patch
# of its own, as in the paper. Equal patches are recognised and solved once, as the report shows.

# %%
args = Parser(__doc__).parse()
N, ratio, kappa = SIZES[args.size]
case = cases.periodic(cases.unit_box(N * ratio, dim=3), kappa, period=1 / N)
coarse = slod.CoarseMesh.boxes(case.mesh, 1 / N)
solver = slod.Solver(case.a, coarse, patches="cells", oversampling=2, verbose=True)
solver.report.show()


# %% [markdown]
# ## One field
#
# The load is constant on one coarse cell. The basis alone represents such a load, so no source
# correction is needed.

# %%
L = case.load(coarse.function(np.arange(coarse.num_cells) == coarse.cell_at([0.49] * 3)))
uh = solver.solve(L, source_correction=False)
write(uh, args.output / "periodic_3d.vtu")
draw(slod.plot_field, uh, path=args.output / "periodic_3d.png", part="imag")


# %% [markdown]
# ## The error
#
# The residual is that of the fine problem. With `rtol` the solver iterates until it is small.

# %%
results = {
    "estimated error": solver.report.error_estimate,
    "residual of SLOD": norm(L - ufl.action(case.a, uh)) / norm(L),
}
if args.size != "full":
    fine = solver.solve(L, rtol=1e-9)
    say(f"{'iterations':<28}{solver.iterations}")
    results["residual after iterating"] = norm(L - ufl.action(case.a, fine)) / norm(L)
    results["error of SLOD against that"] = case.error(uh, fine)
for name, value in results.items():
    say(f"{name:<28}{value:.1e}")
