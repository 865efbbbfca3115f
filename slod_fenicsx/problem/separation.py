"""Writing an integrand as Σ θₖ eₖ, where θₖ holds the parameter and eₖ holds all else.

Each *weight* θₖ is a product of powers of *factors*. A factor is a scalar expression of Constants
alone: ω itself, √(ω² − ω_c²), or a table.

Not every integrand separates. A PML divides by 1 + iσ(x)/ω. But it does where σ vanishes, and
`Separator.quiet_part` finds such a condition.
"""

from collections.abc import Callable, Collection, Iterable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

#: The number and the exponent of each factor in a weight, by rising number.
Weight: TypeAlias = tuple[tuple[int, int], ...]
#: The expression that goes with each weight.
Parts: TypeAlias = dict[Weight, Expr]

#: An expression with more parts than this counts as one that does not separate.
_MOST_PARTS = 16
#: These are linear in their first operand, and hold only indices or labels beside it.
_LINEAR = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Variable,
)
#: These vary in space, or have a meaning only inside a form.
_NOT_UNIFORM = (classes.FormArgument, classes.GeometricQuantity, classes.Restricted)


class Quiet(NamedTuple):
    """The parts of an integrand, wherever some expressions `vanish`."""

    parts: Parts
    vanish: list[Expr]


class Separator:
    """Separates integrands whose derivatives and tensor algebra have been expanded.

    Attributes:
        factors: The factors that have been met, with their numbers.
    """

    def __init__(self, varying: Collection[Expr]) -> None:
        """Take the Constants whose values follow the parameter."""
        self.factors: dict[Expr, int] = {}
        self._holding = set(varying)
        self._spatial: set[Expr] = set()
        self._parts: dict[Expr, Parts | None] = {}

    def parts(self, expression: Expr) -> Parts | None:
        """Return the parts of an expression, or None if it does not separate."""
        for node in unique_post_traversal(expression):
            if node in self._parts:
                continue
            operands = node.ufl_operands
            if isinstance(node, _NOT_UNIFORM) or not self._spatial.isdisjoint(operands):
                self._spatial.add(node)
            if not self._holding.isdisjoint(operands):
                self._holding.add(node)
            self._parts[node] = self._separate(node) if node in self._holding else {(): node}
        return self._parts[expression]

    def quiet_part(self, integrand: Expr) -> Quiet | None:
        """Separate an integrand where the parameter drops out of all that is in the way."""
        vanish: list[Expr] = []
        while (parts := self.parts(integrand)) is None:
            constant_parts = {}
            for node in self._mixtures_in(self._obstacles(integrand)):
                of_node = self._parts[node]
                if of_node is None or not _is_scalar(node):
                    return None
                constant_parts[node] = of_node.get((), _zero_like(node))
                vanish += [part for weight, part in of_node.items() if weight]
            if not constant_parts or not all(map(self._may_vanish, vanish)):
                return None
            try:
                integrand = ufl.replace(integrand, constant_parts)
            except (ValueError, ZeroDivisionError):  # It divides by what was to vanish.
                return None
        return Quiet(parts, vanish)

    def _may_vanish(self, expression: Expr) -> bool:
        """Tell whether an expression is a coefficient that varies in space."""
        self.parts(expression)
        return expression in self._spatial and not ufl.algorithms.extract_arguments(expression)

    def _obstacles(self, integrand: Expr) -> list[Expr]:
        """Return the operands that keep the innermost expressions from separating."""
        obstacles = []
        for node in filter(self._is_mixed, unique_pre_traversal(integrand)):
            operands = node.ufl_operands
            mixed = filter(self._is_mixed, operands)
            if self._parts[node] is None and all(self._parts[each] is not None for each in mixed):
                obstacles += operands[1:] if isinstance(node, classes.Division) else operands
        return obstacles

    def _mixtures_in(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Return the innermost expressions in which the parameter meets what varies in space."""
        nodes = (node for each in expressions for node in unique_pre_traversal(each))
        mixed = dict.fromkeys(filter(self._is_mixed, nodes))
        return [node for node in mixed if not any(map(self._is_mixed, node.ufl_operands))]

    def _is_mixed(self, node: Expr) -> bool:
        return node in self._holding and node in self._spatial

    def _separate(self, node: Expr) -> Parts | None:
        """Return the parts of an expression that holds the parameter, from its operands'."""
        if isinstance(node, classes.Condition):
            return None
        parts = self._of_operator(node)
        if node not in self._spatial and _is_scalar(node) and (parts is None or len(parts) > 1):
            return {self._factor(node): ufl.as_ufl(1)}
        if parts is None or len(parts) > _MOST_PARTS:
            return None
        return {weight: e for weight, e in parts.items() if not isinstance(e, classes.Zero)}

    def _of_operator(self, node: Expr) -> Parts | None:
        if isinstance(node, classes.Conditional):
            return self._of_conditional(node)
        operands: list[Any] = [self._parts[operand] for operand in node.ufl_operands]
        if not operands or any(each is None for each in operands):
            return None
        if isinstance(node, _LINEAR):
            others = node.ufl_operands[1:]
            return {w: node._ufl_expr_reconstruct_(e, *others) for w, e in operands[0].items()}
        if isinstance(node, classes.Sum | classes.ListTensor):
            return _by_weight(node._ufl_expr_reconstruct_, node.ufl_operands, operands)
        if isinstance(node, classes.Conj):
            return {self._applied(ufl.conj, w): ufl.conj(e) for w, e in operands[0].items()}
        if isinstance(node, classes.Product):
            return _product(*operands)
        if isinstance(node, classes.Division) and len(operands[1]) == 1:
            ((divisor, e),) = operands[1].items()
            inverse = _raised(divisor, -1)
            return {_times(w, inverse): classes.Division(d, e) for w, d in operands[0].items()}
        if isinstance(node, classes.Power):
            return _power(operands[0], node.ufl_operands[1])
        return None

    def _of_conditional(self, node: Expr) -> Parts | None:
        condition, *branches = node.ufl_operands
        if_true, if_false = (self._parts[branch] for branch in branches)
        if if_true is None or if_false is None or self._is_mixed(condition):
            return None
        if condition not in self._holding:
            return _by_weight(partial(ufl.conditional, condition), branches, [if_true, if_false])
        if node not in self._spatial and _is_scalar(node):
            return None
        parts = {}
        for weight, e in if_true.items():
            parts[self._factor(ufl.conditional(condition, self._expression(weight), 0))] = e
        for weight, e in if_false.items():
            parts[self._factor(ufl.conditional(condition, 0, self._expression(weight)))] = e
        return parts

    def _factor(self, expression: Expr) -> Weight:
        return ((self.factors.setdefault(expression, len(self.factors)), 1),)

    def _applied(self, function: Callable[[Expr], Expr], weight: Weight) -> Weight:
        return self._factor(function(self._expression(weight))) if weight else weight

    def _expression(self, weight: Weight) -> Expr:
        factors = list(self.factors)
        expression = ufl.as_ufl(1)
        for number, exponent in weight:
            for _ in range(abs(exponent)):
                expression *= factors[number] if exponent > 0 else 1 / factors[number]
        return expression


def _is_scalar(node: Expr) -> bool:
    return not node.ufl_shape and not node.ufl_free_indices


def _zero_like(node: Expr) -> Expr:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _by_weight(linear: Callable[..., Expr], operands: Iterable[Expr], parts: list[Parts]) -> Parts:
    """Apply a function that is linear in all its operands together."""
    zeros = [_zero_like(operand) for operand in operands]
    weights = dict.fromkeys(weight for each in parts for weight in each)
    pairs = list(zip(parts, zeros, strict=True))
    return {weight: linear(*(each.get(weight, zero) for each, zero in pairs)) for weight in weights}


def _times(first: Weight, second: Weight) -> Weight:
    exponents = dict(first)
    for number, exponent in second:
        exponents[number] = exponents.get(number, 0) + exponent
    return tuple(sorted(item for item in exponents.items() if item[1]))


def _raised(weight: Weight, power: int) -> Weight:
    return tuple((number, power * exponent) for number, exponent in weight)


def _product(first: Parts, second: Parts) -> Parts:
    parts: Parts = {}
    for one, e in first.items():
        for other, f in second.items():
            weight = _times(one, other)
            product = classes.Product(e, f)
            parts[weight] = parts[weight] + product if weight in parts else product
    return parts


def _power(base: Parts, exponent: Expr) -> Parts | None:
    if not isinstance(exponent, classes.RealValue) or float(exponent) % 1:
        return None
    power = int(float(exponent))
    if len(base) == 1 and power < 0:
        ((weight, e),) = base.items()
        base = {_raised(weight, -1): 1 / e}
        power = -power
    if not 0 < power <= _MOST_PARTS / max(len(base) - 1, 1) ** 2:
        return None
    return reduce(_product, [base] * power)
