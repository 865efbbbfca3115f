"""What is kept as far as it fits, and else computed again."""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


def fitting(sizes: Mapping[Key, float], room: float, in_use: Container[Key] = ()) -> set[Key]:
    """Return the items to keep, given their bytes from the most urgent one to the least.

    Each is kept if it fits beside those before it, or if it is in use.
    """
    kept = set()
    for key, size in sizes.items():
        if size <= room or key in in_use:
            kept.add(key)
            room -= size
    return kept


class Cache(dict[Key, Value]):
    """A dictionary whose values may take so many bytes. Its owner tells what is urgent."""

    def __init__(self, room: float, bytes_of: Callable[[Value], float]) -> None:
        """Start empty."""
        super().__init__()
        self.room = room
        self._bytes_of = bytes_of

    @property
    def nbytes(self) -> int:
        """The memory of the values."""
        return int(sum(map(self._bytes_of, self.values())))

    def keep(
        self,
        by_urgency: Iterable[Key],
        in_use: Container[Key] = (),
        expected: Mapping[Key, float] | None = None,
    ) -> set[Key]:
        """Drop all but those of some keys that are `fitting`, and return these.

        A key may stand for a value that is yet to come, with its `expected` bytes.
        """
        sizes = dict(expected or {}) | {key: self._bytes_of(value) for key, value in self.items()}
        kept = fitting({key: sizes[key] for key in by_urgency}, self.room, in_use)
        for key in self.keys() - kept:
            del self[key]
        return kept
