"""Forms that are polynomials in the parameter, as most are."""

from math import inf
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.support import forms

#: These operators multiply their operands.
_PRODUCTS = (classes.Cross, classes.Dot, classes.Inner, classes.Outer, classes.Product)
#: These are linear in all of theirs. A conditional is so in its two branches.
_LINEAR = (
    *(classes.Sum, classes.IndexSum, classes.Indexed, classes.ComponentTensor, classes.ListTensor),
    *(classes.Conj, classes.Real, classes.Imag, classes.Restricted, classes.Variable),
    *(classes.Transposed, classes.Trace, classes.Sym, classes.Skew, classes.Deviatoric),
    *(classes.CompoundDerivative, classes.Conditional),
)


def degree_in(parameter: Parameter) -> float:
    """Return a bound on the form's degree in the parameter; infinity if none can be seen."""
    a = parameter.problem.a
    if not isinstance(a, ufl.Form):
        return inf
    degrees: dict[Any, float] = {
        constant: 1
        for constant in a.constants()
        if np.may_share_memory(forms.values_of(constant), parameter.values)
    }
    for integral in a.integrals():
        for node in unique_post_traversal(integral.integrand()):
            of_operands = [degrees.get(operand, 0) for operand in node.ufl_operands]
            if any(of_operands):
                degrees[node] = _degree_of(node, of_operands)
    return max(degrees.get(integral.integrand(), 0) for integral in a.integrals())


def _degree_of(node: Any, of_operands: list[float]) -> float:
    if isinstance(node, _PRODUCTS):
        return sum(of_operands)
    if isinstance(node, _LINEAR):
        return max(of_operands)
    if isinstance(node, classes.Division) and not of_operands[1]:
        return of_operands[0]
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.IntValue) and int(exponent) > 0:
            return of_operands[0] * int(exponent)
    return inf
