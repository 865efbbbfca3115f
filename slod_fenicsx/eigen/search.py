"""All eigenvalues in one region, from one factorisation. All is collective.

The weights of the form are approximated around the region, and Arnoldi's method runs until

- all its Ritz values in the region have converged;
- none of them counts as often as there are random vectors, since each of those shows one copy;
- and an eigenvector that it has missed would be nearly orthogonal to all the random vectors.

Weights that are not analytic there, such as those of a table, get a polynomial. Its eigenvalues
are then only proposals for Newton's method.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl

from slod_fenicsx.eigen import rational
from slod_fenicsx.eigen.arnoldi import Arnoldi, RitzPairs
from slod_fenicsx.eigen.pairs import Pair, checked, polished
from slod_fenicsx.eigen.pencil import Pencil
from slod_fenicsx.eigen.regions import Disc, Region
from slod_fenicsx.support.orthonormal import column_norms, new_vectors

#: The random vectors at first. Symmetry in two dimensions makes eigenvalues double. Real ones
#: are solved for in pairs, and cost less in all else.
_BLOCK, _REAL_BLOCK = 3, 6
#: The residual at which a Ritz value has converged, and that if the matrix is not symmetric.
_CONVERGED, _CONVERGED_UNSYMMETRIC = 1e-10, 1e-13
#: Values that differ by less than this share of the region count as copies of one.
_COPIES = 1e-8
#: An eigenvector is not missed if it has over this part of its usual share in the random vectors.
_UNLIKELY = 1e-3
#: That is checked at so many points of the rim, and beside as many of the nearest Ritz values.
_ON_RIM = 12
_RIM_PLACES = np.arange(_ON_RIM) / _ON_RIM
#: The Ritz values are found anew whenever the basis has grown by this factor.
_GROWTH = 1.1
#: A search is given up when it has fewer than so many vectors for each value in its region.
VECTORS_PER_VALUE = 3.5
#: With a vector for so many unknowns, and more than so many, the Ritz values take the longest.
_UNKNOWNS_PER_VECTOR, _ALWAYS_WORTHWHILE = 50, 120
#: A model with a larger error than this is useless.
_USELESS = 0.3
#: The share of its size by which the region is enlarged, for an exact model and for a rough one.
_MARGIN, _ROUGH_MARGIN = 1e-3, 5e-2
#: A value this near to a pole, or to zero, as a share of the region, may be just that.
_AT_POLE, _AT_ZERO = 1e-5, 1e-4
#: A mode is new if more than this share of it lies outside the span of the earlier ones.
_NEW_SHARE = 1e-4
#: At zero the matrix is often singular many times over. The shift keeps this share from it.
_FROM_ZERO = 0.3
#: Fields are made and checked in batches of so many.
_BATCH = 16


class Search:
    """The search around one shift.

    Attributes:
        region: Where its model holds.
        is_hopeless: Whether the weights are too far from analytic there. That may show only in
            how far Newton's method has moved a value.
    """

    def __init__(
        self, pencil: Pencil, region: Region, offset: float, most: int, kept: int = 0
    ) -> None:
        """Approximate the weights. The shift is a share `offset` of the region above its centre.

        It may have `most` vectors, if they fit beside some modes that are `kept` already.
        """
        self.region = region
        self._pencil = pencil
        self._most = most
        self._kept = kept
        self._arnoldi: Arnoldi | None = None
        centre = pencil.variable(region.centre)
        self._size = float(np.abs(self._rim(_RIM_PLACES) - centre).max())
        if abs(region.centre) < region.radius / 2:
            offset = _FROM_ZERO
        # A real problem keeps a real shift, with which all its vectors are real.
        shift = centre + 1j * offset * self._size
        if pencil.real_slopes is not None:
            shift = centre.real - offset * self._size
        best = rational.approximate(pencil.weights, self._rim, shift, pencil.num_terms, self._holds)
        if pencil.real_slopes is not None and best.error <= rational.ANALYTIC and len(best.g) == 1:
            best = replace(best, F=np.zeros((1, 1)), g=np.ones(1), C=pencil.real_slopes[:, None])
        self._model = best
        self._is_exact = best.error <= rational.ANALYTIC
        self.is_hopeless = not best.error <= _USELESS
        self._margin = _MARGIN if self._is_exact else _ROUGH_MARGIN
        element = pencil.problem.V.ufl_element()
        spaces = [each.sobolev_space for each in (element, *element.sub_elements)]
        self._has_static_fields = ufl.HCurl in spaces or ufl.HDiv in spaces

    def _rim(self, places: np.ndarray) -> np.ndarray:
        return self._pencil.variable(self.region.rim(places))

    def _holds(self, z: np.ndarray) -> np.ndarray:
        return self.region.holds(self._pencil.values(z))

    def widen(self, region: Region) -> bool:
        """Take a larger region if the model is exact there too, and tell whether it is."""
        z = self._pencil.variable(region.rim(_RIM_PLACES))
        exact = self._pencil.weights(z)
        errors = np.abs(rational.padded(self._model(z), exact.shape[1]) - exact)
        if not (self._is_exact and (errors <= rational.ANALYTIC * np.abs(exact).max(axis=0)).all()):
            return False
        self.region = region
        self._size = float(np.abs(z - self._model.shift).max())
        return True

    def _start(self) -> Arnoldi:
        pencil = self._pencil
        pencil.factor(self._model.shift)
        arnoldi = Arnoldi(pencil, self._model, min(self._most, pencil.vectors_that_fit(self._kept)))
        arnoldi.add_random(_REAL_BLOCK if self._model.C.dtype.kind == "f" else _BLOCK)
        return arnoldi

    def run(
        self, count: int | None = None, may_give_up: bool = False
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Search the region, or as much of a disc as holds some values.

        It `may_give_up` as soon as smaller regions promise to be cheaper.

        Returns:
            The values of z that have converged, their Ritz vectors, and whether these are all.
        """
        self._arnoldi = arnoldi = self._arnoldi or self._start()
        tolerance = _CONVERGED if self._pencil.engine.symmetric else _CONVERGED_UNSYMMETRIC
        while True:
            wanted = max(_GROWTH * arnoldi.size, _BLOCK * _BLOCK)
            while arnoldi.block_size and arnoldi.has_room(arnoldi.block_size):
                arnoldi.step()
                if arnoldi.size >= wanted and arnoldi.size > arnoldi.starts[-1]:
                    break
            ritz = arnoldi.ritz_pairs()
            region = self._searched(ritz, count)
            is_inside = region.holds(self._pencil.values(ritz.z))
            has_converged = ritz.residuals <= tolerance
            is_found = is_inside & has_converged & ~self._is_static(ritz.z)
            copies = self._most_copies(ritz.z[is_found])
            is_complete = False
            if copies >= len(arnoldi.starts):
                if not arnoldi.has_room(2 * copies + arnoldi.block_size):
                    break
                is_complete = not arnoldi.add_random(copies) and not arnoldi.block_size
            elif has_converged[is_inside].all():
                is_complete = self._has_missed_none(region, ritz.z[~has_converged])
            gives_up = may_give_up and self._is_crowded(arnoldi, is_inside.sum())
            if is_complete or gives_up or not arnoldi.has_room(arnoldi.block_size):
                break
        return ritz.z[is_found], ritz.vectors[:, is_found], is_complete

    def _is_crowded(self, arnoldi: Arnoldi, inside: int) -> bool:
        """Tell whether the halves of the region would be searched for less."""
        of_problem = max(self._pencil.problem.unknowns / _UNKNOWNS_PER_VECTOR, _ALWAYS_WORTHWHILE)
        worthwhile = min(of_problem * len(arnoldi.starts) / _BLOCK, arnoldi.most)
        return max(VECTORS_PER_VALUE * inside, arnoldi.size / 2) > worthwhile

    def _searched(self, ritz: RitzPairs, count: int | None) -> Region:
        """Return the region with its margin, less what lies beyond `count` values."""
        region = self.region
        if count is not None:
            assert isinstance(region, Disc)
            values = self._pencil.values(ritz.z)
            is_mode = ~self._is_static(ritz.z) & ~self._is_pole(ritz.z)
            values = values[region.enlarged(_MARGIN).holds(values) & is_mode]
            distances = np.sort(np.abs(values - region.centre))
            if len(distances) >= count:
                region = replace(region, radius=max(distances[count - 1], _AT_POLE * region.radius))
        return region.enlarged(self._margin)

    def count_modes(self, z: np.ndarray) -> int:
        """Return how many of some values are no poles."""
        return int(np.count_nonzero(~self._is_pole(z)))

    def _is_static(self, z: np.ndarray) -> np.ndarray:
        """Mark the gradients, or the curls, that solve Maxwell's equations at zero frequency."""
        is_zero = np.abs(self._pencil.values(z)) <= _AT_ZERO * self.region.radius
        return is_zero & self._has_static_fields

    def _is_pole(self, z: np.ndarray) -> np.ndarray:
        """Mark what may be a pole. That is an eigenvalue of the linear problem, many times over."""
        distances = np.abs(z[:, None] - self._model.poles)
        return distances.min(axis=1, initial=np.inf) <= _AT_POLE * self._size

    def _are_copies(self, z: np.ndarray, share: float) -> np.ndarray:
        return np.abs(z[:, None] - z) <= share * self._size

    def _most_copies(self, z: np.ndarray) -> int:
        return int(self._are_copies(z[~self._is_pole(z)], _COPIES).sum(axis=1).max(initial=0))

    def _has_missed_none(self, region: Region, unconverged: np.ndarray) -> bool:
        assert self._arnoldi is not None
        if not self._arnoldi.block_size:
            return True
        outside = self._pencil.values(unconverged)
        beside = region.nearest(outside)
        beside = beside[np.argsort(np.abs(beside - outside))[:_ON_RIM]]
        points = np.append(region.rim(_RIM_PLACES), beside)
        usual = self._pencil.problem.unknowns**-0.5
        return self._arnoldi.hidden_share(self._pencil.variable(points)) <= _UNLIKELY * usual

    def pairs(self, z: np.ndarray, vectors: np.ndarray) -> Iterator[Pair]:
        """Yield the eigenpairs for some Ritz pairs. This is the last use of the search."""
        pencil = self._pencil
        smooth = self._model if self._is_exact else pencil.weights
        failed = []
        for batch, fields in self._fields(z, vectors):
            of_batch = checked(pencil, z[batch], fields, self._size, smooth)
            for pair, is_pole in zip(of_batch, self._is_pole(z[batch]), strict=True):
                if pair.is_right:
                    yield self._rounded(pair)
                elif not is_pole:
                    failed.append(pair)
        self._arnoldi = None
        reach = self.region.enlarged(2 * _ROUGH_MARGIN)
        better: list[Pair] = []
        for pair in failed:
            new = polished(pencil, pair, self._size, reach)
            self.is_hopeless |= abs(new.z - pair.z) > _ROUGH_MARGIN * self._size
            better.append(new._replace(is_right=new.is_right and self._is_new(new, better)))
        yield from better

    def _rounded(self, pair: Pair) -> Pair:
        """Make zero what differs from it by rounding, which the root of z would magnify."""
        return pair._replace(z=0j) if abs(pair.z) <= _CONVERGED * self._size else pair

    def _fields(
        self, z: np.ndarray, vectors: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the numbers and the fields of a few values. Those of equal ones are orthogonal."""
        assert self._arnoldi is not None
        vectors = vectors.copy()
        is_pole = self._is_pole(z)
        are_equal = self._are_copies(z, _CONVERGED / 10) & ~is_pole
        for row in np.unique(are_equal[are_equal.sum(axis=1) > 1], axis=0):
            vectors[:, row] = np.linalg.qr(vectors[:, row]).Q
        for first in range(0, len(z), _BATCH):
            batch = np.arange(first, min(first + _BATCH, len(z)))
            yield batch, self._arnoldi.fields(vectors[:, batch])

    def _is_new(self, pair: Pair, earlier: list[Pair]) -> bool:
        """Tell whether Newton's method has led to a mode that none of some earlier pairs has."""
        comm = self._pencil.problem.comm
        same = [each for each in earlier if abs(each.z - pair.z) <= _COPIES * self._size]
        columns = np.column_stack([each.vector for each in (pair, *same)])
        columns /= column_norms(comm, columns)
        independent = new_vectors(comm, columns[:, :0], columns, _NEW_SHARE)
        return independent.shape[1] == columns.shape[1]
