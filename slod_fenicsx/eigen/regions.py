"""The parts of the complex plane that are searched for eigenvalues."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

#: A rectangle is cut at this share of its longer side. The middle is often a special value.
_CUT = 0.513


@dataclass(frozen=True)
class Rectangle:
    """The numbers between a lower left and an upper right corner."""

    lower: complex
    upper: complex

    def __str__(self) -> str:
        return f"from {self.lower.real:.6g} to {self.upper.real:.6g}"

    @property
    def centre(self) -> complex:
        """Its middle."""
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> float:
        """Half of its diagonal."""
        return abs(self.upper - self.lower) / 2

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return its nearest point to each of some."""
        real = points.real.clip(self.lower.real, self.upper.real)
        return real + 1j * points.imag.clip(self.lower.imag, self.upper.imag)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Mark the points that lie in it."""
        return self.nearest(points) == points

    def rim(self, places: np.ndarray) -> np.ndarray:
        """Map numbers from 0 to 1 to its boundary, most densely near its shorter sides."""
        turns = np.exp(2j * np.pi * places + 0.1j)
        turns /= np.maximum(np.abs(turns.real), np.abs(turns.imag))
        half = (self.upper - self.lower) / 2
        return self.nearest(self.centre + half.real * turns.real + 1j * half.imag * turns.imag)

    def enlarged(self, share: float) -> "Rectangle":
        """Add a share of the radius all round."""
        margin = share * self.radius * (1 + 1j)
        return Rectangle(self.lower - margin, self.upper + margin)

    def halves(self) -> list["Rectangle"]:
        """Cut it across its longer side."""
        sides = self.upper - self.lower
        along = complex(sides.real) if sides.real >= sides.imag else 1j * sides.imag
        first = Rectangle(self.lower, self.upper - (1 - _CUT) * along)
        return [first, Rectangle(self.lower + _CUT * along, self.upper)]


@dataclass(frozen=True)
class Disc:
    """The numbers around a centre, as far as their real part is above some `least`."""

    centre: complex
    radius: float
    least: float = -inf

    def __str__(self) -> str:
        return f"within {self.radius:.3g} of {self.centre:.6g}"

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return about its nearest point to each of some."""
        steps = points - self.centre
        on_circle = self.centre + self.radius * np.exp(1j * np.angle(steps))
        inside = np.where(np.abs(steps) > self.radius, on_circle, points)
        return np.maximum(inside.real, self.least) + 1j * inside.imag

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Mark the points that lie in it."""
        return (np.abs(points - self.centre) <= self.radius) & (points.real >= self.least)

    def rim(self, places: np.ndarray) -> np.ndarray:
        """Map numbers from 0 to 1 to its boundary."""
        return self.nearest(self.centre + self.radius * np.exp(2j * np.pi * places + 0.1j))

    def enlarged(self, share: float) -> "Disc":
        """Add a share of the radius all round."""
        margin = share * self.radius
        return replace(self, radius=self.radius + margin, least=self.least - margin)


Region = Rectangle | Disc
