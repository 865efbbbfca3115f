"""The direct route of a sweep: the fine matrix is analysed once, and factored at some values.

With `patches="whole"` those are all values. Otherwise a `Projection` answers where it can.
"""

from functools import partial

import numpy as np

from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.engines.survey import Survey
from slod_fenicsx.settings import Direct, Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.sweeps.chebyshev import Band
from slod_fenicsx.sweeps.coarse import Request
from slod_fenicsx.sweeps.parameter import Parameter
from slod_fenicsx.sweeps.polynomials import FineMatrices, degree_in
from slod_fenicsx.sweeps.projection import Projection, capacity
from slod_fenicsx.sweeps.surveys import Surveys

#: A problem that is singular at so many values, and was solved at none, is singular at all.
_MOST_SINGULAR = 3
#: Steps of this share of a list, taken round and round, visit all parts of it evenly.
_GOLDEN = (5**0.5 - 1) / 2


class DirectSweep:
    """Solves the fine problem. All methods are collective, and belong inside `Parameter.as_built`.

    Attributes:
        factored: The number of values at which the fine matrix has been factored.
    """

    def __init__(
        self, parameter: Parameter, band: Band, surveys: Surveys, settings: Settings
    ) -> None:
        """Factor nothing yet."""
        self.factored = 0
        self._parameter = parameter
        self._band = band
        self._surveys = surveys
        self._settings = settings
        self._degree = degree_in(parameter)
        self._engine: DirectEngine | None = None
        self._fine: FineMatrices | None = None
        self._projection: Projection | None = None
        self._has_tried_matrices = False
        self._asked = 0
        self._spared = 0
        self._singular_at: set[float] = set()
        self._has_solved = False

    def settle(self, request: Request, progress: Progress) -> None:
        """Answer the open values. Where the problem is singular they stay open."""
        numbers = request.open_in(self._band)
        self._asked += len(numbers)
        # A projection learns most from values that lie far apart.
        ascending = numbers[np.argsort(request.values[numbers])]
        spread = ascending[np.argsort(np.argsort(np.arange(len(numbers)) * _GOLDEN % 1))]
        for number in progress.over(spread, "values"):
            value = request.values[number]
            survey = self._surveys.at(value)
            tolerance = request.tolerances[number]
            answer = self._project(value, survey, tolerance) or self._solve(value, survey)
            request.data[number], request.errors[number] = answer

    def _project(
        self, value: float, survey: Survey, tolerance: float
    ) -> tuple[np.ndarray, float] | None:
        """Return the data and their relative error, unless a factorisation is needed for them."""
        if self._projection is None:
            return None
        values, bound = self._projection.measure(value, survey)
        data = survey.complete(self._parameter.problem.comm, values)
        if survey.dirichlet:
            # Every shot includes the field of the Dirichlet values, and so its error.
            bound *= 1 + np.sqrt(len(data))
        size = float(np.linalg.norm(data))
        if bound < tolerance * size:
            self._spared += 1
            return data, bound / size
        if self._projection.is_full:
            # A basis that can learn no more is kept only while it answers more than it fails.
            self._spared -= 1
            if self._spared < 0:
                self._projection = None
        return None

    def _solve(self, value: float, survey: Survey) -> tuple[np.ndarray | float, float]:
        """Return the exact data, and their relative error; NaN and infinity if singular."""
        self.factored += 1
        try:
            with self._parameter.naming(value):
                engine = self._factor(value)
        except SingularError:
            self._singular_at.add(value)
            if not self._has_solved and len(self._singular_at) >= _MOST_SINGULAR:
                raise
            return np.nan, np.inf
        self._has_solved = True
        # The matrices of a polynomial form pay only from about twice as many values on.
        if not self._has_tried_matrices and self._asked >= 2 * self._degree + 2:
            self._keep_matrices(engine, survey)
        if self._projection is None or self._projection.is_full:
            return survey.data(engine), engine.error
        return survey.complete(engine.problem.comm, self._projection.learn(survey)), engine.error

    def _factor(self, value: float) -> DirectEngine:
        write = None if self._fine is None else partial(self._fine.write, value)
        if self._engine is not None and not self._engine.refactor(write):
            self.release()
        if self._engine is None:
            problem = self._parameter.problem
            self._engine = DirectEngine(problem, self._settings, Progress(problem.comm, False))
        return self._engine

    def _keep_matrices(self, engine: DirectEngine, survey: Survey) -> None:
        """Assemble the matrices that make up all others, and start a projection if that may pay."""
        self._has_tried_matrices = True
        fine = FineMatrices(
            self._parameter, self._band, int(self._degree), engine.scales, engine.symmetric
        )
        if not fine.are_usable:
            return
        self._fine = fine
        room = memory.room_per_rank(engine.problem.comm, self._settings.memory_limit)
        most = capacity(engine, survey, room)
        if most and self._settings.direct != Direct.ALWAYS:
            self._projection = Projection(engine, fine, most)
            self._spared = 0

    def release(self) -> None:
        """Give up the factors, and all that goes with them."""
        if self._engine is not None:
            self._engine.close()
            self._engine = None
            self._fine = None
            self._projection = None
            self._has_tried_matrices = False
            self._asked = 0
            free_dropped(self._parameter.problem.comm)
