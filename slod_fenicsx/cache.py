"""A cache with a budget."""

from collections import OrderedDict
from collections.abc import Callable, Hashable


class Cache[Value]:
    """Keeps the most recently used values whose total weight fits a budget, and at least one."""

    def __init__(self, budget: float, weight: Callable[[Value], float] = lambda _: 1) -> None:
        """Start empty. By default the budget counts values."""
        self._room, self._weight = budget, weight
        self._values: OrderedDict[Hashable, Value] = OrderedDict()

    def __contains__(self, key: Hashable) -> bool:
        """Tell whether a value is kept under this key."""
        return key in self._values

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the value kept under a key, making it first if there is none."""
        if key in self._values:
            self._values.move_to_end(key)
            return self._values[key]
        value = self._values[key] = make()
        self._room -= self._weight(value)
        while self._room < 0 and len(self._values) > 1:
            self._room += self._weight(self._values.popitem(last=False)[1])
        return value
