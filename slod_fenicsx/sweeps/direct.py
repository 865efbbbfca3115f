"""The direct route of a sweep: the fine matrix is factored at each value, and analysed once."""

import numpy as np

from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.sweeps.parameter import Parameter
from slod_fenicsx.sweeps.surveys import Surveys

#: So many singular values in a row, and no other, mean that the problem itself is singular.
_MOST_SINGULAR = 3


class DirectSweep:
    """Solves exactly. All methods are collective, and belong inside `Parameter.as_built`."""

    def __init__(self, parameter: Parameter, surveys: Surveys, settings: Settings) -> None:
        """Factor nothing yet."""
        self._parameter = parameter
        self._surveys = surveys
        self._settings = settings
        self._engine: DirectEngine | None = None
        self._singular_values: set[float] = set()
        self._has_solved = False

    def answer(self, value: float) -> tuple[np.ndarray | float, float]:
        """Return the data at a value, and their relative error; NaN and infinity if singular."""
        try:
            with self._parameter.naming(value):
                survey = self._surveys.at(value)
                engine = self._factor()
        except SingularError:
            self._singular_values.add(value)
            if not self._has_solved and len(self._singular_values) >= _MOST_SINGULAR:
                raise
            return np.nan, np.inf
        self._has_solved = True
        return survey.data(engine), engine.error

    def _factor(self) -> DirectEngine:
        problem = self._parameter.problem
        if self._engine is not None and not self._engine.refactor():
            self.release()
        if self._engine is None:
            self._engine = DirectEngine(problem, self._settings, Progress(problem.comm, False))
        return self._engine

    def release(self) -> None:
        """Give up the factors."""
        if self._engine is not None:
            self._engine.close()
            self._engine = None
            free_dropped(self._parameter.problem.comm)
