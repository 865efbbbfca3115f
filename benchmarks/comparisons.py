"""What is compared with the peers, and the accuracy at which it is."""

from typing import NamedTuple


class Measure(NamedTuple):
    """A title, a unit, the solutions whose error goes with it, and the peer's figure if another."""

    title: str
    unit: str
    errors: tuple[str, ...]
    theirs: str | None = None


class Row(NamedTuple):
    """A measure and its peer."""

    measure: str
    peer: str = "MUMPS"


#: The largest error.
ERROR = 1e-3
#: The largest time of a default build and one solve, over that of plain DOLFINx with MUMPS.
DEFAULT_OVER_PLAIN = 2.5
#: The first threshold of the compressed peer, relative to the mean diagonal entry. It is halved
#: until the error is small enough.
THRESHOLD = 4e-5
#: These cases have that peer.
IN_3D = ("periodic_3d", "rough_3d", "elastic_3d", "maxwell_3d")
#: These cases run with default settings, and must stay on SLOD. All others ask for tiles.
SLOD_BY_DEFAULT = (
    *("pixels", "marmousi", "marmousi_q3", "uniform", "inclusions", "pml", "unstructured"),
    *("elastic", "periodic_3d"),
)

MEASURES = {
    "offline": Measure("offline time", "s", ("source", "load")),
    "load": Measure("rough load, one solve", "ms", ("load",)),
    "first load": Measure("rough load, first call", "ms", ("load",), "load"),
    "loads": Measure("rough loads, each of 32", "ms", ("loads",)),
    "rtol": Measure("`rtol=1e-8`", "ms", ("rtol",), "load"),
    "first rtol": Measure("`rtol=1e-8`, first call", "ms", ("rtol",), "load"),
    "survey": Measure("survey, per source", "ms", ("survey",)),
    "job": Measure("survey, whole job", "s", ("survey",)),
    "fields": Measure("whole fields, per source", "ms", ("fields",)),
    "memory": Measure("peak memory", "GB", ("source", "survey")),
    "rough memory": Measure("peak memory after rough loads", "GB", ("load",)),
    "gradient 100": Measure("misfit and gradient, 100 sources", "s", ("gradient 100",)),
    "gradient 1000": Measure("misfit and gradient, 1,000 sources", "s", ("gradient 1000",)),
}

NAMES = {
    "pixels": "random pixels",
    "marmousi": "{model} Q1",
    "marmousi_q3": "{model} Q3",
    "pml": "PML",
    "periodic_3d": "3D periodic",
    "rough_3d": "3D rough",
    "elastic": "2D elastic",
    "maxwell": "2D Maxwell",
    "elastic_3d": "3D elastic",
    "maxwell_3d": "3D Maxwell",
}

_REPORTED = [Row(measure) for measure in ("offline", "load", "loads", "survey", "memory")]
_REPORTED_IN_3D = [Row(row.measure, peer="compressed") for row in _REPORTED]
ROWS = {
    "pixels": [
        Row("offline"),
        Row("load"),
        Row("first load"),
        Row("loads"),
        Row("rtol"),
        Row("first rtol"),
    ],
    "marmousi": [
        Row("offline"),
        Row("survey"),
        Row("job"),
        Row("job", peer="Schur"),
        Row("fields"),
        Row("load"),
        Row("memory"),
        Row("rough memory"),
        Row("gradient 100"),
        Row("gradient 1000"),
    ],
    "marmousi_q3": [
        Row("offline"),
        Row("survey"),
        Row("job", peer="Schur"),
        Row("memory", peer="Schur"),
        Row("gradient 100"),
    ],
    "uniform": [Row("offline"), Row("fields")],
    "inclusions": [Row("offline")],
    "pml": [Row("offline")],
    "unstructured": [Row("offline"), Row("fields")],
    "periodic_3d": [Row(measure, peer="compressed") for measure in ("offline", "memory")],
    "rough_3d": [Row(measure, peer="compressed") for measure in ("offline", "memory", "fields")],
    "elastic": [
        Row("offline"),
        Row("load"),
        Row("loads"),
        Row("survey"),
        Row("memory"),
    ],
    "maxwell": _REPORTED,
    "elastic_3d": _REPORTED_IN_3D,
    "maxwell_3d": _REPORTED_IN_3D,
}

#: The rows of the table of sweeps: the title, our run, the other one, and the measure.
SWEEP_ROWS = (
    ("random pixels, against refactoring", "pixels slod 1", "pixels MUMPS 1", "job"),
    ("random pixels, against projection", "pixels slod 1", "pixels projection 1", "job"),
    (
        "one source, against projection",
        "pixels_one_source slod 1",
        "pixels_one_source projection 1",
        "job",
    ),
    ("Marmousi Q3, against refactoring", "marmousi_q3 slod 1", "marmousi_q3 MUMPS 1", "job"),
    ("3D Maxwell, against refactoring", "maxwell_3d slod 1", "maxwell_3d MUMPS 1", "job"),
    ("random pixels, peak memory", "pixels slod 1", "pixels one_solver 1", "memory"),
    ("Marmousi Q3, peak memory", "marmousi_q3 slod 1", "marmousi_q3 one_solver 1", "memory"),
    ("random pixels, two ranks against one", "pixels slod 2", "pixels slod 1", "job"),
    ("Marmousi Q3, two ranks against one", "marmousi_q3 slod 2", "marmousi_q3 slod 1", "job"),
    (
        "random pixels, 2,000 values against 200",
        "pixels slod_more_values 1",
        "pixels slod 1",
        "job",
    ),
    (
        "random pixels, against a tenth of the unknowns",
        "pixels slod 1",
        "pixels_small slod 1",
        "job",
    ),
)
