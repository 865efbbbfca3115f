"""Super-Localized Orthogonal Decomposition for high-frequency Helmholtz problems, on FEniCSx.

The names in `__all__` are the public interface. The modules behind them may change.
"""

from slod_fenicsx.support import compat  # noqa: F401  Checks the installation first.

# isort: split
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.eigenmodes import eigenmodes
from slod_fenicsx.linear_problem import LinearProblem
from slod_fenicsx.network import Network, scattering_matrix
from slod_fenicsx.physics.boundaries import dirichlet_bc, tag_boundary
from slod_fenicsx.physics.elastic import elastic_form
from slod_fenicsx.physics.forms import helmholtz_form
from slod_fenicsx.physics.maxwell import maxwell_form
from slod_fenicsx.physics.media import coefficient_from_image, coefficient_from_tags
from slod_fenicsx.physics.norms import relative_error
from slod_fenicsx.physics.pixel_grid import PixelGrid
from slod_fenicsx.physics.pml import PML
from slod_fenicsx.physics.points import PointSource
from slod_fenicsx.physics.tables import coefficient_from_table
from slod_fenicsx.physics.waves import IncidentWave, plane_wave
from slod_fenicsx.ports.port import Port
from slod_fenicsx.report import Report
from slod_fenicsx.solver import Solver
from slod_fenicsx.support.errors import AccuracyWarning, ConvergenceError
from slod_fenicsx.sweep import Sweep
from slod_fenicsx.view.output import write_field
from slod_fenicsx.view.plotting import (
    plot_basis_function,
    plot_coefficient,
    plot_field,
    plot_patches,
)
from slod_fenicsx.view.touchstone import write_touchstone

__all__ = [
    "PML",
    "AccuracyWarning",
    "CoarseMesh",
    "ConvergenceError",
    "IncidentWave",
    "LinearProblem",
    "Network",
    "PixelGrid",
    "PointSource",
    "Port",
    "Report",
    "Solver",
    "Sweep",
    "coefficient_from_image",
    "coefficient_from_table",
    "coefficient_from_tags",
    "dirichlet_bc",
    "eigenmodes",
    "elastic_form",
    "helmholtz_form",
    "maxwell_form",
    "plane_wave",
    "plot_basis_function",
    "plot_coefficient",
    "plot_field",
    "plot_patches",
    "relative_error",
    "scattering_matrix",
    "tag_boundary",
    "write_field",
    "write_touchstone",
]
