"""The scattering matrix at a cut-off, such as that of a plane wave at 0 Hz, as a limit.

There β vanishes, the waves carry no power, and the problem may be singular. But S is analytic in
that β, except that each entry between a mode at its cut-off and another mode has a factor √β. So S
is extrapolated in β, from a few values at which the mode travels.
"""

from collections.abc import Callable

import numpy as np
import scipy.interpolate

#: A mode is at its cut-off if |β| times the size of its port is less than this. Rounding would
#: show in a smaller β.
AT_CUT_OFF = 1e-4
#: The values lie at these multiples of a step from the cut-off.
MULTIPLES = np.array([1, 2, 4, 8])
#: The search for that step gives up after so many trials, each of which changes it by at most this
#: factor.
_TRIALS, _STRIDE = 60, 100


def step_to(beta: float, beta_at: Callable[[float], complex], value: float) -> float | None:
    """Return a step from a value to one at which a mode travels with about that β, if any."""
    step = 1e-6 * abs(value) or 1.0
    for _ in range(_TRIALS):
        found = beta_at(value + step)
        ratio = np.clip(abs(found) / beta, 1 / _STRIDE, _STRIDE)
        if abs(ratio - 1) > 0.3:
            # β is proportional to the step at zero, and to its root at any other cut-off.
            step /= ratio
        elif found.real > abs(found.imag):
            return step
        else:
            step = -step
    return None


def extrapolated(
    betas: np.ndarray, matrices: np.ndarray, at_cut_off: np.ndarray, beta: float
) -> tuple[np.ndarray, float]:
    """Return S at a β near zero, and its estimated error.

    Args:
        betas: Some ascending values of β.
        matrices: S at each.
        at_cut_off: Marks the modes whose β vanishes with it.
        beta: The β that is wanted.
    """
    powers = (at_cut_off[:, None] != at_cut_off) / 2
    analytic = matrices / betas[:, None, None] ** powers
    best, next_best = (
        scipy.interpolate.krogh_interpolate(betas[:count], analytic[:count], beta) * beta**powers
        for count in (len(betas), len(betas) - 1)
    )
    return best, float(np.abs(best - next_best).max())
