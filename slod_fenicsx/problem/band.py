"""Interpolation at Chebyshev–Lobatto points, as weights for the samples."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev


@dataclass(frozen=True)
class Band:
    """An interval of values of the parameter."""

    low: float
    high: float

    @property
    def middle(self) -> float:
        """Its middle."""
        return (self.low + self.high) / 2

    @property
    def width(self) -> float:
        """Its length."""
        return self.high - self.low

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g}"

    def holds(self, value: float) -> bool:
        """Tell whether a value lies in it."""
        return self.low <= value <= self.high

    def halves(self) -> tuple["Band", "Band"]:
        """Return its lower and its upper half."""
        return Band(self.low, self.middle), Band(self.middle, self.high)

    def nodes(self, count: int) -> list[float]:
        """Return so many points, ascending. Those for 2 count − 1 contain them exactly."""
        inner = self.middle + self.width / 2 * _points(count)[1:-1]
        return [self.low, *inner.tolist(), self.high]

    def scaled(self, value: float) -> float:
        """Map the band to the interval from −1 to 1."""
        return (value - self.middle) / (self.width / 2)


def _points(count: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(count) / (count - 1) - 0.5))


def coefficient_weights(count: int) -> np.ndarray:
    """Return the matrix from so many samples to the coefficients of T₀, T₁, … that interpolate."""
    return np.linalg.inv(chebyshev.chebvander(_points(count), count - 1))


def value_weights(count: int, x: complex) -> np.ndarray:
    """Return the weights of so many samples, from −1 to 1, in the interpolant's value at x."""
    return chebyshev.chebvander(x, count - 1)[0] @ coefficient_weights(count)
