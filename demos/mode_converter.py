# %% [markdown]
"""
# Design a mode converter

Design a mode converter in silicon photonics, with gradients from JAX.

A square of 1.6 µm joins two guides. From a grey start, it learns to turn the first mode on the left
into the second on the right, at six wavelengths near 1.28 µm. The device is that of Schubert et al.
(2022), doi:10.1021/acsphotonics.2c00313. The pixels have 20 nm; 10 nm with --full, and 40 nm with
--small.
"""

# %%
import time

from fixtures.common import Parser, draw, say
from fixtures.converter import WAVENUMBERS, Converter, permittivity, worst_decibels

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, minimize

import slod_fenicsx as slod
from slod_fenicsx.autodiff import jax_function

jax.config.update("jax_enable_x64", True)

#: The size of a pixel, and the radius of the filter, in µm.
PIXELS = {"small": 0.04, "quick": 0.02, "full": 0.01}
RADIUS = 0.09
#: The sharpness of the projection in each stage, with the most evaluations that it gets.
STAGES = {4: 12, 12: 12, 40: 14, 160: 14}

# %% [markdown]
# ## The device
#
# `Converter` makes a `Network` with one mode on the left and two on the right, and a `PixelGrid`
# for the permittivity in the square. The network is told that only this `region` will change, so
# it does all work outside it once. `jax_function` turns the two into a function from an image to
# the scattering matrices, which JAX can differentiate.

# %%
args = Parser(__doc__).parse()
pixel = PIXELS[args.size]
device = Converter(pixel)
network = device.network_with(region=device.grid.cells)
simulate = jax_function(network, device.grid, WAVENUMBERS)
wavenumbers = device.ports[1].find_modes(device.bcs).wavenumbers
say(f"The modes on the right have β = {wavenumbers.real.round(2)} per µm.")

# %% [markdown]
# ## The objective
#
# The unknowns lie between 0 and 1. A conic filter removes features that are too small to be made,
# and a projection then pushes each pixel towards oxide or silicon. The objective is the power that
# is not converted, with an extra weight on what is reflected.

# %%
offsets = pixel * np.arange(-int(RADIUS / pixel), int(RADIUS / pixel) + 1)
cone = np.maximum(RADIUS - np.hypot(offsets[:, None], offsets), 0)


def filtered(x):
    padded = jnp.pad(x, len(cone) // 2, mode="edge")
    return jax.scipy.signal.convolve(padded, cone / cone.sum(), mode="valid")


def projected(x, sharpness):
    return (1 + jnp.tanh(sharpness * (x - 0.5)) / jnp.tanh(sharpness / 2)) / 2


@jax.jit
@jax.value_and_grad
def objective(x, sharpness):
    density = projected(filtered(x.reshape(device.grid.shape)), sharpness)
    power = jnp.abs(simulate(permittivity(density))[:, :, 0]) ** 2
    return jnp.log(jnp.mean(1 - power[:, 2] + 4 * power[:, 0]))


# %% [markdown]
# ## The optimisation
#
# L-BFGS-B runs for an ever sharper projection. A start that is symmetric about the axis could never
# give an odd mode, so the grey has a slight tilt.

# %%
x = np.ravel(0.5 + np.linspace(-0.01, 0.01, device.grid.shape[1]) * np.ones(device.grid.shape))
began = time.perf_counter()
evaluations = 0
for sharpness, most in STAGES.items():
    bounds = Bounds(0, 1)
    options = {"maxfun": most, "gtol": 0}
    result = minimize(objective, x, (sharpness,), "L-BFGS-B", True, bounds=bounds, options=options)
    x = result.x
    evaluations += result.nfev
    say(f"Sharpness {sharpness:>3}: the objective is {np.exp(result.fun):.4f}.")
say(f"{evaluations} steps took {(time.perf_counter() - began) / evaluations:.2f} s each.")

# %% [markdown]
# ## The result
#
# The final design is binary. A second network checks it, by factoring the fine matrix at each
# wavelength.

# %%
design = np.asarray(filtered(x.reshape(device.grid.shape)) > 0.5)
device.grid.set(permittivity(design))
S = network(WAVENUMBERS)
reflection, transmission = worst_decibels(S)
say(f"Worst reflection {reflection:.1f} dB, worst transmission {transmission:.2f} dB.")

direct = device.network_with(patches="whole", tol=1e-5)
error = abs(S - direct(WAVENUMBERS)).max()
say(f"S differs from the direct route by {error:.1e}.")
u = network.fields(WAVENUMBERS[2])
draw(slod.plot_field, u, path=args.output / "mode_converter.png", over=device.eps)
