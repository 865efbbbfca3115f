"""The SLOD basis: on each patch, the responses to the sources with the smallest fluxes."""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.basis.blocks import Basis, Stored, distribute, list_entries
from slod_fenicsx.basis.selection import phase_turns, select, stands_clear
from slod_fenicsx.coarse.groups import Groups, form_groups
from slod_fenicsx.fine.kinds import COMPLEX
from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.patch import Patch, make_patch, patch_keys
from slod_fenicsx.local.responses import Responses, Route
from slod_fenicsx.support.arrays import Pool, starts
from slod_fenicsx.support.memory import MemoryGuard
from slod_fenicsx.support.parallel import collective, concatenate_all, reduce_all
from slod_fenicsx.support.progress import Progress

#: The typical smallest singular value is this quantile over so many sample patches.
_QUANTILE, _SAMPLES = 0.9, 48
#: The most patches that go to the route at once.
_RUN = 256

#: What identical groups have in common: their `patch_keys`, and whether the basis is redundant.
type _Key = tuple[int, ...]


@dataclass(frozen=True, slots=True)
class _Functions:
    """What one class of identical groups contributes: its trial and test functions, and their σ."""

    stored: list[Stored]
    sigma: np.ndarray


class SlodBuilder:
    """Builds bases for given patch orders. A later one reuses the patches of the earlier ones."""

    def __init__(
        self, region: Region, route: Route, memory: MemoryGuard, progress: Progress
    ) -> None:
        """Start with no patch solved."""
        self._region, self._route, self._memory, self._progress = region, route, memory, progress
        self._sides = (False,) if region.symmetric else (False, True)
        self._pool = Pool(float)
        self._done: dict[_Key, _Functions] = {}
        self._thresholds: dict[int, float] = {}

    def build(self, oversampling: np.ndarray, redundant: bool) -> Basis:
        """Return the basis with the given order for each cell's patch. Collective.

        With `redundant`, groups keep every source that is as good as a typical smallest one. They
        also do on any coarse mesh but a full grid of boxes that is at least one patch wide.
        """
        region, comm = self._region, self._region.comm
        redundant = redundant or self._is_duct(oversampling.min()) or not region.graph.regular
        groups = form_groups(region.graph, oversampling)
        mine = np.flatnonzero(region.owner[groups.leader] == comm.rank)
        region.fetch(groups.patches(mine))

        keys = [(*key, redundant) for key in patch_keys(region, groups, mine)]
        new: dict[_Key, int] = {}
        for key, group in zip(keys, mine.tolist(), strict=True):
            if key not in self._done:
                new.setdefault(key, group)
        todo = np.array(list(new.values()), dtype=np.int64)
        widths = np.add.reduceat(region.num_skeleton[groups.cells] + 1, groups.start[:-1])
        values = len(self._sides) * int(widths[todo] @ groups.size[todo])
        self._memory.check(region, self._route.name, oversampling, values)
        region.condense()

        if redundant:
            self._find_thresholds(groups, mine)
        self._route.prepare(groups.patches(todo))
        with collective(comm):
            for run in self._progress.over(self._runs(groups, new), "runs of patch problems"):
                order = groups.order[new[run[0]]]
                threshold = self._thresholds[order] if redundant else None
                which = np.array([new[key] for key in run])
                self._done.update(zip(run, self._solve_run(groups, which, threshold), strict=True))
        return self._collect(groups, mine, [self._done[key] for key in keys])

    def _is_duct(self, order: int) -> bool:
        """Tell whether the domain is thinner than a patch along some axis."""
        boxes = self._region.graph.box.max(axis=0) + 1
        return bool(len(boxes) > 1 and boxes.min() <= 2 * order < boxes.max())

    def _runs(self, groups: Groups, new: dict[_Key, int]) -> list[list[_Key]]:
        """Sort new groups into runs with one size, order and type, in the order they came in."""
        if not new:
            return []
        is_complex = self._region.kinds.table[self._region.kind[groups.cells], COMPLEX]
        cells, lossy = np.diff(groups.start), np.maximum.reduceat(is_complex, groups.start[:-1])
        alike: dict[tuple[int, ...], list[_Key]] = {}
        for key, group in new.items():
            features = cells[group], groups.order[group], lossy[group], groups.size[group] == 1
            alike.setdefault(features, []).append(key)
        return [run[i : i + _RUN] for run in alike.values() for i in range(0, len(run), _RUN)]

    def _solve_run(
        self, groups: Groups, which: np.ndarray, threshold: float | None
    ) -> list[_Functions]:
        """Take the route's quick way where the smallest source is all that a group needs."""
        region, cells = self._region, groups.patches(which).reshape(len(which), -1)
        members = groups.of_cell[cells] == which[:, None]
        functions: dict[int, _Functions] = {}
        if groups.size[which[0]] == 1:
            quick = [self._route.smallest(region, cells, side) for side in self._sides]
            if found := [side for side in quick if side is not None]:
                slots = members.argmax(axis=1)
                clear = np.flatnonzero(
                    np.all([stands_clear(s, slots, threshold) for s in found], axis=0)
                )
                turns = phase_turns([s.vectors[clear].T for s in found])
                stored = [
                    Stored.put_each(self._pool, s.responses[clear] * turn[:, None], s.widths[clear])
                    for s, turn in zip(found, turns, strict=True)
                ]
                sigma = np.maximum(found[0].sigma, found[-1].sigma)[:, None]
                for i, *sides in zip(clear.tolist(), *stored, strict=True):
                    functions[i] = _Functions(sides, sigma[i])
        return [
            functions.get(i)
            or self._solve(make_patch(region, cells[i]), members[i].nonzero()[0], threshold)
            for i in range(len(which))
        ]

    def _respond(self, patch: Patch) -> list[Responses]:
        return [self._route.respond(patch, transposed) for transposed in self._sides]

    def _solve(self, patch: Patch, members: np.ndarray, threshold: float | None) -> _Functions:
        sides, norms = self._respond(patch), patch.source_norms[:, None]
        sources, sigma = select(sides, members, threshold)
        stored = [
            Stored.put(self._pool, responses.response(g / norms).take(patch.coordinates, axis=0).T)
            for responses, g in zip(sides, sources, strict=True)
        ]
        return _Functions(stored, sigma)

    def _find_thresholds(self, groups: Groups, mine: np.ndarray) -> None:
        """Find the typical smallest σ of each new order, from a sample alike on any ranks."""
        region = self._region
        for order in sorted(set(groups.order.tolist()) - set(self._thresholds)):
            candidates = np.flatnonzero(groups.order == order)
            sample = np.random.default_rng(0).permutation(candidates)[:_SAMPLES]
            sample = np.intersect1d(sample, mine)
            self._route.prepare(groups.patches(sample))
            with collective(region.comm):
                smallest = [
                    responses.spectrum().sigma[groups.size[group] - 1]
                    for group in sample
                    for responses in self._respond(make_patch(region, groups.patch(group)))
                ]
            everywhere = concatenate_all(region.comm, np.array(smallest))
            # In a duct the sources that are constant across it have a σ near zero, as in 1D. What
            # is typical there would leave out all others.
            least = 1e-2 ** max(order - 1, 1) * self._is_duct(order)
            # The margin keeps rounding from deciding among identical patches.
            self._thresholds[order] = max(1.001 * float(np.quantile(everywhere, _QUANTILE)), least)

    def _collect(self, groups: Groups, mine: np.ndarray, found: list[_Functions]) -> Basis:
        """Number the functions of all ranks group by group, and send their blocks to the cells."""
        region = self._region
        counts = np.zeros(len(groups.leader), dtype=np.int64)
        counts[mine] = [len(functions.sigma) for functions in found]
        first = starts(reduce_all(region.comm, counts))
        sigma = np.zeros(first[-1])
        for group, functions in zip(mine.tolist(), found, strict=True):
            sigma[first[group] : first[group + 1]] = functions.sigma
        # A group's first functions stand for its cells, and any further ones for its leader.
        home = np.repeat(groups.leader, counts)
        by_group = np.argsort(groups.of_cell, kind="stable")
        shift = (first[:-1] - starts(groups.size)[:-1])[groups.of_cell[by_group]]
        home[np.arange(len(by_group)) + shift] = by_group

        supports = groups.patches(mine), np.diff(groups.start)[mine], region.num_skeleton + 1
        blocks = [
            distribute(
                region,
                list_entries([f.stored[side] for f in found], first[mine], *supports),
                self._pool,
            )
            for side in range(len(self._sides))
        ]
        sigma = reduce_all(region.comm, sigma)
        return Basis(
            blocks[0], blocks[-1], groups.oversampling, home, sigma, len(self._done), groups
        )
