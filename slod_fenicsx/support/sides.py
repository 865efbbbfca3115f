"""The two systems that every solve can be made for."""

from enum import IntEnum


class Side(IntEnum):
    """The form itself, or its transpose, whose trial functions are the form's test functions.

    Shots are solved for with the form, and receivers with its transpose. A side indexes a pair
    of arrays.
    """

    FORM = 0
    TRANSPOSE = 1

    @property
    def other(self) -> "Side":
        """The opposite side."""
        return Side(1 - self)
