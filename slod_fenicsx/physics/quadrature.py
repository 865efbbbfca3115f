"""Coefficients that have values at quadrature points only.

FFCx integrates a term that holds one by the rule of its element, whatever degree the measure names.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr


def _quadrature_elements(expression: Expr) -> Iterator[Any]:
    """Yield the quadrature elements of the Functions in an expression, also within mixed ones."""
    pending = [f.ufl_element() for f in extract_type(expression, ufl.Coefficient)]
    while pending:
        element = pending.pop()
        if element.is_mixed:
            pending += element.sub_elements
        elif element.is_quadrature:
            yield element


def quadrature_rule(**coefficients: Expr) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the points and the weights of the rule by which any of some coefficients is given.

    Raises:
        ValueError: If they are given by different rules.
    """
    rules = [
        (name, element.custom_quadrature())
        for name, coefficient in coefficients.items()
        for element in _quadrature_elements(coefficient)
    ]
    if not rules:
        return None
    first, (points, weights) = rules[0]
    for name, (other_points, other_weights) in rules[1:]:
        is_same = len(other_points) == len(points) and np.allclose(other_points, points)
        if not (is_same and np.allclose(other_weights, weights)):
            names = name if name == first else f"{first} and {name}"
            raise ValueError(
                f"The values of {names} are given at the points of different quadrature rules, "
                "and an integral has one rule. Use one degree and one scheme for all quadrature "
                "elements."
            )
    return points, weights


def check_one_rule(**coefficients: Expr) -> None:
    """Raise unless some coefficients can stand in one integral."""
    quadrature_rule(**coefficients)


def check_between_points(purpose: str, cure: str = "", /, **coefficients: Expr) -> None:
    """Raise if a coefficient is given at quadrature points, and is needed at other places.

    Args:
        purpose: What needs the values and where, as in "a port needs values on its facets".
        cure: A further way out, as a sentence.
        coefficients: The coefficients, under the names by which the user knows them.
    """
    for name, coefficient in coefficients.items():
        if list(_quadrature_elements(coefficient)):
            raise ValueError(
                f"{name} is given at quadrature points inside the cells, but {purpose}. "
                f"Give {name} in a DG or a Lagrange space. {cure}".rstrip()
            )
