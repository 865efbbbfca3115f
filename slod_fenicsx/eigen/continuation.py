"""The analytic continuation of an integrand from real values of its parameter to complex ones.

A form may take the modulus or the real part of what holds ω, as a PML and a table do. For real ω
the conjugate of f(ω) is f*(ω) = conj f(conj ω), which is analytic. So Re f continues as (f + f*)/2,
and |f| as √(f f*). A comparison is decided at the real part of ω. A root keeps the branch that it
has there, so that a mode below a cut-off does not lie on a branch cut.
"""

from collections.abc import Collection

import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from slod_fenicsx.physics.parameters import is_uniform
from slod_fenicsx.support import compat

#: Compiled forms have these functions for real arguments only.
_ONLY_REAL = (classes.BesselFunction, classes.Atan2, classes.Erf)


class NotAnalytic(Exception):
    """An integrand cannot be evaluated at complex values."""


def continued(integrand: Expr, omegas: Collection[Expr]) -> Expr:
    """Rewrite an expanded integrand, given the Constants that stand for ω.

    Raises:
        NotAnalytic: If that is not possible.
    """
    at_conjugate = {omega: ufl.conj(omega) for omega in omegas}
    at_real_part = {omega: ufl.real(omega) for omega in omegas}

    def mirrored(f: Expr) -> Expr:
        return ufl.conj(ufl.replace(f, at_conjugate))

    rewritten: dict[Expr, Expr] = {omega: omega for omega in omegas}
    for node in unique_post_traversal(integrand):
        if node in rewritten or not any(each in rewritten for each in node.ufl_operands):
            continue
        operands = [rewritten.get(each, each) for each in node.ufl_operands]
        f = operands[0]
        if isinstance(node, _ONLY_REAL):
            raise NotAnalytic
        if isinstance(node, classes.Condition):
            result = ufl.replace(node, at_real_part)
        elif isinstance(node, classes.MinValue | classes.MaxValue):
            left, right = (ufl.replace(each, at_real_part) for each in node.ufl_operands)
            if isinstance(node, classes.MaxValue):
                operands.reverse()
            result = ufl.conditional(compat.less_than(left, right), *operands)
        elif isinstance(node, classes.Conj):
            result = mirrored(f)
        elif isinstance(node, classes.Real):
            result = f if f in omegas else (f + mirrored(f)) / 2
        elif isinstance(node, classes.Imag):
            result = (f - mirrored(f)) / 2j
        elif isinstance(node, classes.Abs):
            result = ufl.sqrt(f * mirrored(f))
        elif isinstance(node, classes.Sqrt) and is_uniform(node):
            on_axis = ufl.replace(node.ufl_operands[0], at_real_part)
            result = ufl.sqrt(on_axis) * ufl.sqrt(f / on_axis)
        else:
            result = node._ufl_expr_reconstruct_(*operands)
        rewritten[node] = result
    return rewritten.get(integrand, integrand)
