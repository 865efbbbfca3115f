"""The SLOD on one patch: basis functions from the best sources, and a corrector from the rest.

The basis functions are the responses φ = U g to the sources g with the smallest fluxes R g. This
is Section 4 of Freese, Hauck and Peterseim, "Super-localized Orthogonal Decomposition for
high-frequency Helmholtz problems": φ solves the patch problem (4.2), and by (4.4) its flux is what
keeps it from solving the global one. The paper has no corrector.

For a load b on the core, z = A_II⁻¹ b solves the patch problem. The sources that were not kept
cancel its flux, so that w = z − U g is almost a global solution for the load b − B g. What is left
for the coarse space is B g, which it represents. The *corrector* is the map from b to w.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slod_fenicsx.slod.basis.build import PatchProblems, Solved
from slod_fenicsx.slod.basis.functions import Functions
from slod_fenicsx.slod.basis.least_squares import complete_the_core
from slod_fenicsx.slod.basis.rim import needed_sources
from slod_fenicsx.slod.basis.selection import Choice, SelectionRule, aligned, nearest_first, select
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.local.responses import (
    LocalSolver,
    Question,
    Responses,
    as_pair,
    sides_to_solve,
)
from slod_fenicsx.slod.local.spectra import Spectrum
from slod_fenicsx.slod.precision import (
    Precision,
    TriesSingle,
    check_rounding,
    is_large,
    rounds_corrector,
)
from slod_fenicsx.support._dense import invert_in_place
from slod_fenicsx.support.arrays import is_single, rounded, times

#: Fluxes this large, where one is usual, mean that the patch problem is singular to rounding.
_SINGULAR = 1e11
#: From this size on, the rounding of their squares reaches the floor of `complete_the_core`.
_NEAR_RESONANCE = 50.0
#: The Cholesky factor of a Gram matrix is accurate enough if it loses at most this to rounding.
_GRAM_ROUNDING = 1e-2


@dataclass
class Selecting(TriesSingle):
    """The `PatchSolver` of the SLOD.

    Attributes:
        rule: How a patch chooses its sources.
        dim: The dimension of the mesh.
    """

    rule: SelectionRule
    dim: int

    def keyed(self, patch: Patch) -> Patch:
        """Mark the key of a patch that may be lean. Otherwise equal blocks give equal functions."""
        if self.precision == Precision.LEAN and (is_large(patch) or self.dim == 2):
            return replace(patch, key=patch.key + b"lean")
        return patch

    def solve(self, problems: PatchProblems, patch: Patch, loads: np.ndarray | None) -> Solved:
        """Solve in single precision if that is allowed and turns out to do, or else in double."""
        weights = patch.weights(problems.skeleton)
        lean = self.precision == Precision.LEAN
        solve = partial(solve_patch, problems, patch, weights, self.rule, lean, loads)
        return self.in_least_precision(patch, weights, solve)


def check_regular(fluxes: np.ndarray) -> None:
    """Raise a LinAlgError if weighted fluxes show that a patch problem is singular to rounding."""
    # The comparison is written so that NaN counts as singular too.
    if not np.abs(fluxes).max(initial=0) < _SINGULAR:
        raise np.linalg.LinAlgError("singular patch")


def decompose(local_solver: LocalSolver, matrix: np.ndarray, smallest: int = 0) -> Spectrum:
    """Return the indicators σ of the sources, given their weighted fluxes.

    They are the paper's σ_T of (4.6), with weights in place of its dual norms.

    Raises:
        numpy.linalg.LinAlgError: If the patch problem is singular to rounding.
    """
    b, s = matrix.shape
    check_regular(matrix)
    if b == 0:
        return Spectrum(np.zeros(s), np.eye(s), matrix)
    if b >= s:
        return local_solver.svd(matrix, smallest)
    # With fewer values on Γ than sources, rows of zeros make the matrix square.
    spectrum = local_solver.svd(np.pad(matrix, ((0, s - b), (0, 0))), 0)
    return replace(spectrum, left=spectrum.left[:b])


def solve_patch(
    problems: PatchProblems,
    patch: Patch,
    weights: np.ndarray,
    rule: SelectionRule,
    lean: bool,
    loads: np.ndarray | None,
    single: bool,
) -> Solved:
    """Return what `PatchSolver.solve` does, given the `Patch.weights`."""
    local_solver = problems.local_solver
    gluing = patch.gluing
    core = gluing.core_sources
    value_weights = weights[: gluing.num_coordinates, None]
    flux_weights = 1 / weights[gluing.num_coordinates :]
    may_sketch = rule.may_sketch and is_large(patch)
    needed = needed_sources(problems, patch, lean) if single else None

    # Each of these lists has one entry for each side that is solved.
    responses = []
    for side in sides_to_solve(problems.blocks.symmetric):
        loaded = gluing.core_values
        question = Question(patch, side, loaded, flux_weights, may_sketch, single, needed)
        responses.append(local_solver.respond(question))
    if single:
        for each in responses:
            check_regular(each.fluxes)
        num_loads = len(gluing.core_values) if loads is None else loads.shape[1]
        if needed is not None:
            core = np.cumsum(needed)[core] - 1
        choices = [complete_the_core(each.fluxes, core, num_loads) for each in responses]
    elif lean and problems.blocks.graph.dim == 2 and not _is_near_resonance(responses):
        choices = [complete_the_core(each.fluxes, core, num_loads=0) for each in responses]
    else:
        choices = _best_singular_vectors(local_solver, responses, core, rule)
    sigma = max(choice.sigma for choice in choices)

    functions = []
    fluxes = []
    for each, choice in zip(responses, choices, strict=True):
        functions.append(_orthonormal(response_to(each, choice.sources), value_weights))
        check_rounding(each, functions[-1], weights, sigma)
        fluxes.append(_fluxes_of(each, functions[-1]))
    single = single or rounds_corrector(patch, weights, sigma)
    correctors = [
        _correct(each, choice, loads, single)
        for each, choice in zip(responses, choices, strict=True)
    ]
    found = Functions(as_pair(functions), sigma, fluxes=np.array(as_pair(fluxes)))
    return Solved(found, as_pair(correctors))


def _is_near_resonance(responses: list[Responses]) -> bool:
    return not all(np.abs(each.fluxes).max(initial=0) < _NEAR_RESONANCE for each in responses)


def _fluxes_of(responses: Responses, functions: np.ndarray) -> np.ndarray:
    """Return the norm of the flux of each function."""
    g = functions[len(responses.values) :]
    g = g if responses.solved is None else g[responses.solved]
    return np.linalg.norm(times(responses.fluxes, g), axis=0)


def _best_singular_vectors(
    local_solver: LocalSolver, responses: list[Responses], core: np.ndarray, rule: SelectionRule
) -> list[Choice]:
    """Choose the sources of each side by an SVD, as the paper does below (4.5)."""
    of_fluxes = [decompose(local_solver, each.fluxes, len(core)) for each in responses]
    rankings = [
        _ranking(local_solver, each, spectrum, core)
        for each, spectrum in zip(responses, of_fluxes, strict=True)
    ]
    # Trial and test spaces need the same dimension.
    count = max(select(ranking, core, rule.cover) for ranking in rankings)
    choices = []
    for spectrum, ranking in zip(of_fluxes, rankings, strict=True):
        g = ranking.vectors[:, :count]
        if rule.aligns:
            g = aligned(g, core)
        sigma = float(ranking.sigma[count - 1])
        choices.append(Choice(g, sigma, partial(spectrum.cancelling, count)))
    return choices


def _ranking(
    local_solver: LocalSolver, responses: Responses, of_fluxes: Spectrum, core: np.ndarray
) -> Spectrum:
    """Return the sources from the best to the worst: by flux, or by the solver's criterion."""
    if responses.criterion is None:
        return nearest_first(of_fluxes, core)
    return nearest_first(decompose(local_solver, responses.criterion), core)


def response_to(responses: Responses, g: np.ndarray) -> np.ndarray:
    """Return the responses to some sources as patch vectors: U g, and then g itself."""
    single = is_single(responses.values) or is_single(g)
    g = rounded(g, single)
    values = times(rounded(responses.values, single), g)
    if responses.solved is None:
        return np.concatenate([values, g])
    of_all = np.zeros((len(responses.solved), g.shape[1]), g.dtype)
    of_all[responses.solved] = g
    return np.concatenate([values, of_all])


def _orthonormal(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orthonormalise the columns in a weighted norm."""
    single = is_single(functions)
    scaled = rounded(weights, single) * functions
    gram = scaled.conj().T @ scaled
    # The sources in these vectors are orthonormal, so no eigenvalue is below one, and the trace
    # bounds the condition number. Only a resonance makes it huge.
    if np.trace(gram).real * np.finfo(gram.dtype).eps < _GRAM_ROUNDING ** (1 if single else 3):
        triangle = np.linalg.cholesky(gram, upper=True)
    else:
        triangle = np.linalg.qr(scaled, mode="r")
    inverse = np.ascontiguousarray(triangle)
    invert_in_place(inverse)
    return functions @ inverse


def _correct(
    responses: Responses,
    choice: Choice,
    loads: np.ndarray | None,
    single: bool,
) -> np.ndarray:
    """Return w for some loads b or, given None, the matrix from b to w."""
    z, times_fluxes = responses.to_loads(loads, single)
    w = response_to(responses, rounded(choice.cancelling(times_fluxes), single))
    w[: len(z)] += z
    return w
