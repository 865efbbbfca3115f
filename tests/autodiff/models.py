"""The models that both libraries differentiate, and differences to compare with."""

import numpy as np
from dolfinx import fem

import slod_fenicsx as slod
from tests.ports.test_network import index_of
from tests.ports.test_ports import Guide, rectangle
from tests.test_sweep import acoustic, sweep_of


def by_image(patches="whole"):
    """Return a model, its m, its values, and a real argument."""
    case = acoustic(36 if patches == "tiles" else 12)
    grid = slod.PixelGrid(case.A, (3, 4), extent=[(0.2, 0.7), (0.3, 0.8)])
    sweep = sweep_of(case, case.kappa, band=(5, 6), patches=patches)
    return sweep, grid, [5.2, 5.9], 1 + np.random.default_rng(0).random((3, 4))


def by_function():
    guide = Guide(rectangle(1, 8, 4), 2.0)
    index = index_of(guide)
    network = slod.Network(guide.a, guide.ports, omega=guide.omega, band=(2, 3), tol=1e-8)
    return network, index, 2.5, index.x.array.real.copy()


def by_constant():
    guide = Guide(rectangle(1, 8, 4), 2.0)
    m = fem.Constant(guide.mesh, 1 + 0j)
    a = slod.helmholtz_form(guide.V, guide.kappa * m, impedance=False)
    ports = [slod.Port(guide.V, port.facets, guide.kappa * m) for port in guide.ports]
    return slod.Network(a, ports, tol=1e-8), m, None, np.array(1.2)


MODELS = [by_image, by_function, by_constant]


def loss(data):
    """Return a real number that is no holomorphic function of the data, in any library."""
    return (abs(data - 0.1j) ** 2).sum() + (data * (1 + 2j)).imag.sum()


def direction_for(x):
    rng = np.random.default_rng(1)
    return rng.normal(size=x.shape) + (1j * rng.normal(size=x.shape) if np.iscomplexobj(x) else 0)


def central_difference(function, x, direction, step=1e-5):
    ahead, behind = (np.asarray(function(x + sign * step * direction)) for sign in (1, -1))
    return (ahead - behind) / (2 * step)
