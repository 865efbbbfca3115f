"""The exact solution for the paper's bump source in the whole plane."""

from collections.abc import Callable

import cases
import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.special import hankel1, j0


def bump_solution(
    kappa: float, centre: tuple[float, float] = (0.5, 0.5), radius: float = 0.05
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the outgoing solution for `cases.bump`, as a function of (3, n) points.

    Averaged over a circle, Green's function is (i/4) J₀(κ min(r, s)) H₀(κ max(r, s)).
    """
    s = np.linspace(1e-9 * radius, radius, 2001)
    weight = 0.5j * np.pi * cases.bump((0.0,), radius)(s[None]) * s
    within = cumulative_simpson(weight * j0(kappa * s), x=s, initial=0)
    beyond = cumulative_simpson(weight * hankel1(0, kappa * s), x=s, initial=0)
    beyond = beyond[-1] - beyond

    def solution(x: np.ndarray) -> np.ndarray:
        r = np.maximum(np.hypot(x[0] - centre[0], x[1] - centre[1]), s[0])
        outgoing = hankel1(0, kappa * r) * np.interp(r, s, within)
        return outgoing + j0(kappa * r) * np.interp(r, s, beyond)

    return solution
