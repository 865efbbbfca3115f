"""The eigenpairs of a form in a band, or nearest to a target. All is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from slod_fenicsx.eigen.pairs import Pair
from slod_fenicsx.eigen.pencil import Pencil
from slod_fenicsx.eigen.regions import Disc, Rectangle, Region
from slod_fenicsx.eigen.search import VECTORS_PER_VALUE, Search
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.progress import Progress

#: Eigenvalues are looked for up to this share of the band's width from the real axis.
_HEIGHT = 0.1
#: One search has so many vectors at most. A region with more values is halved.
_MOST_VECTORS = 600
#: It is halved so often at most, and so often if it is the form that is in the way.
_MOST_CUTS, _MOST_CUTS_FOR_FORM = 10, 6
#: The shift lies this share of a band's region above the axis, or of a disc above its centre.
_OFFSET, _OFFSET_FROM_TARGET = 1e-2, 1e-4
#: The first disc has this share of the target as its radius, and each next one so many times more.
_FIRST_RADIUS, _WIDENING = 0.25, 3.0
#: There are no more discs than this, and no more than so many in a row without a new value.
_MOST_DISCS, _MOST_EMPTY = 40, 8
#: A value this near to the band, as a share of its ends, lies in it.
_ROUNDING = 1e-12
#: Weights that are continued from real values must be right to this share at the eigenvalues.
_CONTINUED = 1e-10


class Mode(NamedTuple):
    """An eigenvalue, and the owned entries of its vector."""

    value: complex
    vector: np.ndarray


def in_band(parameter: Parameter, band: Band, settings: Settings) -> Iterator[Mode]:
    """Yield the modes whose values lie near a band, in no order."""
    corner = complex(_ROUNDING * max(abs(band.low), abs(band.high)), _HEIGHT * band.width)
    waiting = [(Rectangle(band.low - corner, band.high + corner), 0)]
    doubtful: list[Region] = []
    kept: list[complex] = []
    progress = Progress(parameter.problem.comm, settings.verbose)
    with _pencil(parameter, band, settings, progress) as pencil:
        while waiting:
            region, cuts = waiting.pop()
            search = Search(pencil, region, _OFFSET, _MOST_VECTORS, len(kept))
            pairs: list[Pair] = []
            is_complete = False
            if not search.is_hopeless:
                z, vectors, is_complete = search.run(may_give_up=cuts < _MOST_CUTS)
                progress.say(
                    f"{len(z)} eigenvalues {region}{', and maybe more' * (not is_complete)}"
                )
                pairs = list(search.pairs(z, vectors)) if is_complete or cuts == _MOST_CUTS else []
            is_complete &= not search.is_hopeless
            if not is_complete and cuts < (
                _MOST_CUTS_FOR_FORM if search.is_hopeless else _MOST_CUTS
            ):
                waiting += [(half, cuts + 1) for half in region.halves()]
                continue
            for pair in pairs:
                value = complex(pencil.values(pair.z))
                if region.holds(np.array(value)):
                    is_complete &= pair.is_right
                    if pair.is_right:
                        kept.append(value)
                        yield Mode(value, pair.vector)
            if not is_complete:
                doubtful.append(region)
    _check_continuation(pencil, band, kept)
    _warn_of(doubtful)


def nearest(parameter: Parameter, target: complex, count: int, settings: Settings) -> list[Mode]:
    """Return the modes whose values are nearest to a target; fewer if there are no more."""
    scale = abs(target) or abs(parameter.values.item()) or 1.0
    low = target.real - scale / 2
    band = Band(max(low, 0.0) if target.real >= 0 else low, target.real + scale / 2)
    most = max(_MOST_VECTORS, int(2 * VECTORS_PER_VALUE * count))
    progress = Progress(parameter.problem.comm, settings.verbose)
    with _pencil(parameter, band, settings, progress) as pencil:
        # A wave equation has a mirror image of each mode at the negative frequency.
        least = 0.0 if target.real >= 0 and not pencil.is_linear else -inf
        disc = Disc(target, _FIRST_RADIUS * scale, least)
        search = Search(pencil, disc, _OFFSET_FROM_TARGET, most)
        for _ in range(_MOST_DISCS):
            if not search.is_hopeless:
                break
            disc = replace(disc, radius=disc.radius / _WIDENING)
            search = Search(pencil, disc, _OFFSET_FROM_TARGET, most)
        counts: list[int] = []
        while True:
            z, vectors, is_complete = search.run(count)
            progress.say(f"{len(z)} eigenvalues {search.region}")
            counts.append(search.count_modes(z))
            has_no_more = counts[-1] > 0 and counts.count(counts[-1]) > _MOST_EMPTY
            if not is_complete or counts[-1] >= count or has_no_more or len(counts) > _MOST_DISCS:
                break
            wider = _wider(pencil, search, most)
            if wider is None:
                is_complete = False
                break
            search = wider
        pairs = list(search.pairs(z, vectors))
    modes = [Mode(complex(pencil.values(pair.z)), pair.vector) for pair in pairs if pair.is_right]
    if not is_complete or search.is_hopeless or len(modes) < len(pairs):
        _warn_of([search.region])
    modes = sorted(modes, key=lambda mode: abs(mode.value - target))[:count]
    _check_continuation(pencil, band, [mode.value for mode in modes])
    return modes


def _wider(pencil: Pencil, search: Search, most: int) -> Search | None:
    """Return the search of a larger disc, unless the form is far from analytic in any."""
    disc = search.region
    assert isinstance(disc, Disc)
    if search.widen(replace(disc, radius=_WIDENING * disc.radius)):
        return search
    for power in (1, 1 / 2, 1 / 4):
        larger = replace(disc, radius=_WIDENING**power * disc.radius)
        wider = Search(pencil, larger, _OFFSET_FROM_TARGET, most)
        if not wider.is_hopeless:
            return wider
    return None


@contextmanager
def _pencil(
    parameter: Parameter, band: Band, settings: Settings, progress: Progress
) -> Iterator[Pencil]:
    problem = parameter.problem
    problem.check_unmoved()
    problem.check_finite()
    with parameter.restoring():
        pencil = Pencil(parameter, band, settings, progress)
        yield pencil
    pencil.close()


def _check_continuation(pencil: Pencil, band: Band, values: list[complex]) -> None:
    """Warn if weights that come from samples in a band are not right at some eigenvalues."""
    error = pencil.error_at(np.array(values, dtype=complex))
    if error > _CONTINUED:
        warn_of_accuracy(
            f"The form could only be sampled at real values, from {band}. It is not smooth there, "
            f"or the eigenvalues lie far off, so they may be wrong by {error:.0e} or more. Pass "
            "the UFL form, and not a compiled one, or choose other values."
        )


def _warn_of(regions: list[Region]) -> None:
    if not regions:
        return
    where = str(regions[0])
    if isinstance(regions[0], Rectangle):
        low = min(region.centre.real - region.radius for region in regions)
        high = max(region.centre.real + region.radius for region in regions)
        where = f"from about {low:.6g} to {high:.6g}"
    warn_of_accuracy(
        f"Eigenvalues may be missing {where}. Those that are returned are right. Either very many "
        "crowd together there, as beside a pole of a material, or the form is not analytic, as at "
        "a cut-off, a step, or zero with a PML. Search further from that place."
    )
