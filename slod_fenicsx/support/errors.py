"""The package's warning and exceptions, checks of arguments, and optional imports."""

import importlib
import inspect
import math
import numbers
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np


class AccuracyWarning(UserWarning):
    """The answers of this solver may be far from the fine finite element solution."""


class ConvergenceError(RuntimeError):
    """A tolerance was not reached, or a factorisation failed."""


class SingularError(ValueError):
    """A local problem has no unique solution. Other blocks and patches may have one."""


class SingularProblemError(SingularError):
    """The fine problem itself has no unique solution."""


def warn_of_accuracy(message: str) -> None:
    """Warn at the line of the user's code that called the package."""
    package = str(Path(__file__).parents[1])
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def require(module_name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra of the package brings it."""
    try:
        return importlib.import_module(module_name)
    except ImportError as error:
        package = module_name.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}, which could not be imported ({error}). Install it "
            f"with `pip install {package}`, or install slod_fenicsx with its '{extra}' extra: "
            f'`pip install ".[{extra}]"` in the checkout.'
        ) from error


def check_integer(name: str, value: object, least: int) -> int:
    """Return an argument as an integer of at least `least`, or raise."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_positive(name: str, value: object, below: float = math.inf) -> float | None:
    """Return an optional argument as a number between 0 and `below`, or raise."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number or None, not {value!r}.")
    if not 0 < float(value) < below:
        raise ValueError(f"{name} must lie between 0 and {below:g}, not {value}.")
    return float(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise unless an argument is one of the given strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_unmasked(value: object, name: str) -> None:
    """Raise if an array, or a sequence of arrays or numbers, has a masked entry.

    NumPy drops the mask when it converts such a value, and the numbers under it would count.
    """
    if isinstance(value, numbers.Number | str | bytes):
        return
    if isinstance(value, Sequence):
        for item in value:
            check_unmasked(item, name)
    # A variable of a netCDF file is no array itself, but converts to a masked one.
    elif hasattr(value, "__array__") and np.ma.is_masked(np.asanyarray(value)):
        raise ValueError(
            f"{name} must have no masked entries: the numbers under the mask would be used. Leave "
            "those entries out, or say what stands for them with .filled(...), as in .filled(0)."
        )
