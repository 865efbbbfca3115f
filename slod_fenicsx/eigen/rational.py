"""Rational approximation of several functions at once, with one denominator. Nothing communicates.

It is the set-valued AAA algorithm (Nakatsukasa, Sète and Trefethen, "The AAA algorithm for rational
approximation"; Lietaert, Meerbergen, Pérez and Vandereycken, "Automatic rational approximation and
linearization of nonlinear eigenvalue problems"). The variable is μ = 1/(z − σ) for a shift σ, at
which the approximation is exact. So it is

    w(z) = w(σ) + C (μ − F)⁻¹ g,

and F is as large as the degree. Polynomials and rational functions are recovered to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

#: Maps (p,) points to the (p, k) values of the functions. A later call may return more columns.
Functions = Callable[[np.ndarray], np.ndarray]

#: The degree rises until the relative error is below this.
_EXACT = 2e-13
#: A function is analytic if some degree brings it below this.
ANALYTIC = 1e-10
#: A pole is a true one if, this share of the curve's size from it, the error is below this.
_BESIDE_POLE, _TRUE_POLE = 1e-3, 1e-6
#: There are at least so many samples for each degree.
_OVERSAMPLING = 2.5
#: The samples are doubled from the first of these numbers to the second.
_FEWEST_SAMPLES, _MOST_SAMPLES = 12, 96
#: The degree of a polynomial that stands in for functions that are not analytic.
_ROUGH_DEGREE = 3


@dataclass(frozen=True)
class Rational:
    """An approximation of degree d to k functions.

    Attributes:
        shift: σ.
        at_shift: (k,) w(σ).
        F: (d, d) the matrix whose eigenvalues are the μ of the poles.
        g: (d,) the vector.
        C: (k, d) the matrix.
        error: The largest relative error at the samples.
    """

    shift: complex
    at_shift: np.ndarray
    F: np.ndarray
    g: np.ndarray
    C: np.ndarray
    error: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the (p, k) values at some points."""
        steps = (points - self.shift)[:, None, None]
        states = np.linalg.solve(np.eye(len(self.g)) - steps * self.F, steps * self.g[:, None])
        return self.at_shift + states[:, :, 0] @ self.C.T

    @property
    def poles(self) -> np.ndarray:
        """Its poles. Those of a polynomial lie far away."""
        inverses = np.linalg.eigvals(self.F)
        return self.shift + 1 / inverses[inverses != 0]


def approximate(
    functions: Functions,
    curve: Callable[[np.ndarray], np.ndarray],
    shift: complex,
    shared: int,
    holds: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Rational:
    """Approximate some functions on a curve, from as few samples as will do.

    Args:
        functions: The functions.
        curve: Maps numbers from 0 to 1 to its points. Those of twice as many contain the others.
        shift: σ.
        shared: The functions from this one on are of one kind, so that their errors are compared
            with the largest of them. Those before are compared with themselves.
        holds: Marks the points inside the curve, if it is closed.

    Returns:
        The approximation. In it, a polynomial of a low degree stands for any function that is not
        analytic.
    """
    points = np.array([shift])
    values = functions(points)
    count = _FEWEST_SAMPLES
    new = curve(np.arange(count) / count)
    while True:
        more = functions(new)
        is_finite = np.isfinite(more).all(axis=1)
        points = np.append(points, new[is_finite])
        values = np.vstack([padded(values, more.shape[1]), more[is_finite]])
        scales = _scales(values, shared)
        best = _by_aaa(points, values, scales, int(count / _OVERSAMPLING))
        if best.error <= _EXACT or count >= _MOST_SAMPLES:
            break
        new = curve((np.arange(count) + 0.5) / count)
        count *= 2

    def inside(model: Rational, kind: slice) -> tuple[np.ndarray, np.ndarray]:
        """Sample beside its poles inside the curve. A row of those may mimic a cut on it."""
        poles = model.poles[holds(model.poles)] if holds else points[:0]
        beside = poles + _BESIDE_POLE * np.abs(points - shift).max()
        exact = functions(beside)[:, : len(scales)] if len(poles) else values[:0]
        return beside, exact[:, kind]

    if _is_right(best, *inside(best, slice(None)), scales):
        return best
    most = int(_MOST_SAMPLES / _OVERSAMPLING)
    smooth = values.copy()
    misfit = 0.0
    kinds = [slice(number, number + 1) for number in range(shared)]
    for kind in kinds + [slice(shared, None)] * (shared < len(scales)):
        model = _by_aaa(points, values[:, kind], scales[kind], most)
        beside, exact = inside(model, kind)
        if not _is_right(model, beside, exact, scales[kind]):
            fitted = _polynomial(points, values[:, kind], np.append(points, beside))
            smooth[:, kind] = fitted[: len(points)]
            exact = np.vstack([values[:, kind], exact])
            misfit = max(misfit, _errors(fitted / scales[kind], exact / scales[kind]).max())
    best = _by_aaa(points, smooth, scales, most)
    return replace(best, error=best.error + misfit)


def _is_right(model: Rational, points: np.ndarray, values: np.ndarray, scales: np.ndarray) -> bool:
    errors = _errors(model(points) / scales, values / scales)
    return model.error <= ANALYTIC and errors.max(initial=0) <= _TRUE_POLE


def padded(values: np.ndarray, width: int) -> np.ndarray:
    """Append zeros to the last axis."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], width - values.shape[-1]))], -1)


def _scales(values: np.ndarray, shared: int) -> np.ndarray:
    sizes = np.median(np.abs(values), axis=0)
    sizes = np.where(sizes > 0, sizes, np.abs(values).max(axis=0))
    sizes[shared:] = sizes[shared:].max(initial=0)
    return np.where(sizes > 0, sizes, 1)


def _errors(found: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Return the error at each sample, for scaled functions."""
    errors = np.abs(found - exact).max(axis=1) / np.maximum(np.abs(exact).max(axis=1), 1)
    return np.nan_to_num(errors, nan=np.inf)


def _by_aaa(points: np.ndarray, values: np.ndarray, scales: np.ndarray, most: int) -> Rational:
    """Interpolate at the first point, and then wherever the error is the largest."""
    inverses = 1 / (points[1:] - points[0])
    changes = (values[1:] - values[0]) / scales
    errors = _errors(np.zeros_like(changes), changes)
    support: list[int] = []
    no_degree = np.zeros((1, 1)), np.ones(1), np.zeros((len(scales), 1))
    best = Rational(points[0], values[0], *no_degree, float(errors.max(initial=0)))
    while best.error > _EXACT and len(support) < min(most, len(inverses) // 2):
        support.append(int(errors.argmax()))
        others = np.delete(np.arange(len(inverses)), support)
        cauchy = 1 / (inverses[others, None] - inverses[support])
        # The rows of a sample beside a pole must not drown the others.
        damping = 1 / np.maximum(np.abs(changes[others]).max(axis=1), 1)[:, None]
        loewner = (changes[others, :, None] - changes[support].T) * (damping * cauchy)[:, None, :]
        wanted = -(damping * changes[others]).ravel()
        g = np.linalg.lstsq(loewner.reshape(-1, len(support)), wanted, rcond=1e-16)[0]
        with np.errstate(all="ignore"):
            found = (cauchy * g) @ changes[support] / (1 + cauchy @ g)[:, None]
        errors[support] = 0
        errors[others] = _errors(found, changes[others])
        if errors.max() < best.error:
            F = np.diag(inverses[support]) - g[:, None]
            C = (changes[support] * scales).T
            best = Rational(points[0], values[0], F, g, C, float(errors.max()))
    return best


def _polynomial(points: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Evaluate the best polynomial of a low degree that is exact at the first point."""
    reach = max(np.abs(points - points[0]).max(), np.finfo(float).tiny)

    def powers(z: np.ndarray) -> np.ndarray:
        return ((z[:, None] - points[0]) / reach) ** np.arange(1, _ROUGH_DEGREE + 1)

    return values[0] + powers(wanted) @ np.linalg.lstsq(powers(points), values - values[0])[0]
