"""The direct route of a sweep: the fine matrix is factored at each value, and analysed once."""

from functools import partial

import numpy as np

from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.sweeps.chebyshev import Band
from slod_fenicsx.sweeps.parameter import Parameter
from slod_fenicsx.sweeps.polynomials import FineMatrices, degree_in
from slod_fenicsx.sweeps.surveys import Surveys

#: A problem that is singular at so many values, and was solved at none, is singular at all.
_MOST_SINGULAR = 3


class DirectSweep:
    """Solves exactly. All methods are collective, and belong inside `Parameter.as_built`."""

    def __init__(
        self, parameter: Parameter, band: Band, surveys: Surveys, settings: Settings
    ) -> None:
        """Factor nothing yet."""
        self._parameter = parameter
        self._band = band
        self._degree = degree_in(parameter)
        self._fine: FineMatrices | None = None
        self._factored = 0
        self._surveys = surveys
        self._settings = settings
        self._engine: DirectEngine | None = None
        self._singular_at: set[float] = set()
        self._has_solved = False

    def answer(self, value: float) -> tuple[np.ndarray | float, float]:
        """Return the data at a value, and their relative error; NaN and infinity if singular."""
        survey = self._surveys.at(value)
        try:
            with self._parameter.naming(value):
                engine = self._factor(value)
        except SingularError:
            self._singular_at.add(value)
            if not self._has_solved and len(self._singular_at) >= _MOST_SINGULAR:
                raise
            return np.nan, np.inf
        self._has_solved = True
        return survey.data(engine), engine.error

    def _factor(self, value: float) -> DirectEngine:
        parameter = self._parameter
        engine = self._engine
        self._factored += 1
        # The matrices of a polynomial form pay only from about twice as many values on.
        if engine is not None and self._factored == 2 * self._degree + 2:
            fine = FineMatrices(
                parameter, self._band, int(self._degree), engine.scales, engine.symmetric
            )
            self._fine = fine if fine.are_usable else None
            parameter.set(value)
        write = None if self._fine is None else partial(self._fine.write, value)
        if engine is not None and not engine.refactor(write):
            self.release()
        if self._engine is None:
            progress = Progress(parameter.problem.comm, False)
            self._engine = DirectEngine(parameter.problem, self._settings, progress)
        return self._engine

    def release(self) -> None:
        """Give up the factors, and the matrices that go with them."""
        if self._engine is not None:
            self._engine.close()
            self._engine = None
            self._fine = None
            self._factored = 0
            free_dropped(self._parameter.problem.comm)
