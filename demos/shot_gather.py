# %% [markdown]
"""
# A shot gather in time

A shot gather in time, in the Marmousi model or in a generated layered one, from one sweep.

The source is a Ricker wavelet. Its spectrum times the sweep's data, summed over the frequencies,
gives the pressure in time. That sum is periodic, so late arrivals would wrap around. An imaginary
part of the frequency damps them, and is taken out of the traces afterwards. The same sum
over whole fields gives a movie of the pulse.
"""

# %%
from fixtures import cases, seismic_models
from fixtures.common import Parser, chart, draw, say
from fixtures.fine_survey import Direct

import numpy as np

import slod_fenicsx as slod

#: The pixels that are used, along x and the depth; the degree of the elements on them; the highest
#: frequency in Hz; and the length of the record in s.
SIZES = {
    "small": ((100, 40), 1, 4.0, 3.0),
    "quick": ((300, 120), 2, 8.0, 4.0),
    "full": ((None, None), 3, 15.0, 6.0),
}
#: What arrives one record late is damped by this factor.
WRAP_AROUND = 0.01
DEPTH = 40.0
FRAMES = {"small": 6, "quick": 12, "full": 60}


def ricker_spectrum(hertz, peak):
    """Return ∫ f(t) exp(iωt) dt for a Ricker wavelet that is centred at 1.5 / peak."""
    ratio = hertz / peak
    return 2 / (np.sqrt(np.pi) * peak) * ratio**2 * np.exp(-(ratio**2) + 3j * np.pi * ratio)


def panel(axes, gather):
    x, times, traces = gather
    # A gain that grows with time makes up for the spreading of the waves.
    gained = traces * times[:, None]
    limit = np.quantile(abs(gained), 0.99)
    axes.pcolormesh(x, times, gained, cmap="Greys", vmin=-limit, vmax=limit)
    axes.set(xlabel="receiver x in m", ylabel="time in s", ylim=(times[-1], 0))


# %% [markdown]
# ## The model
#
# The form is that of the tutorial on a seismic survey, with the complex frequency in a `Constant`.

# %%
parser = Parser(__doc__)
seismic_models.add_options(parser)
args = parser.parse()
if args.velocity and args.size == "quick":
    args.size = "full"
(nx, nz), degree, highest, record = SIZES[args.size]
speed = seismic_models.from_options(parser, args, cases.layered_model(), say)[0][:nx, :nz]
width = cases.PIXEL * len(speed)

damping = -np.log(WRAP_AROUND) / (2 * np.pi * record)
case = cases.seismic(speed, cases.PIXEL, highest, degree=degree)
case, frequency = cases.swept(case, highest, damping)

# %% [markdown]
# ## The sweep
#
# A record of length $T$ needs the frequencies $0, 1/T, 2/T, \ldots$ One sweep gives them all.

# %%
source = np.array([[width / 2, -DEPTH]])
x = np.arange(100, width - 99, cases.PIXEL)
receivers = np.column_stack([x, np.full(len(x), -DEPTH)])
sweep = slod.Sweep(
    case.a, frequency, (0, highest), source, receivers, bcs=case.bcs, patches="tiles"
)
hertz = np.arange(round(highest * record) + 1) / record
data = sweep(hertz)[:, 0]
sweep.report.show()


# %% [markdown]
# ## From frequencies to time
#
# The inverse Fourier transform turns the data at each receiver into a trace.

# %%
spectrum = data * ricker_spectrum(hertz + 1j * damping, highest / 3)[:, None]
count = 8 * len(hertz)
times = np.arange(count) * record / count
# NumPy's inverse transform has exp(+iωt), and the project exp(−iωt).
traces = np.fft.irfft(spectrum.conj(), count, axis=0) * count / record
traces *= np.exp(2 * np.pi * damping * times)[:, None]
# Towards its end the record amplifies what the highest frequency has cut off.
kept = times < 0.8 * record
times = times[kept]
traces = traces[kept]
title = args.velocity.name if args.velocity else "Layered model"
draw(chart, panel, {title: (x, times, traces)}, path=args.output / "gather.png")


# %% [markdown]
# ## A movie of the pulse
#
# A snapshot is the same sum over the frequencies, of whole fields. `sweep.fields` takes its
# weights, and so never holds the field of each frequency.

# %%
shown = np.linspace(len(times) // 6, len(times) - 1, FRAMES[args.size]).astype(int)
complex_hertz = hertz + 1j * damping
weights = np.exp(-2j * np.pi * np.outer(times[shown], complex_hertz))
weights *= ricker_spectrum(complex_hertz, highest / 3) * np.where(hertz > 0, 2, 1) / record
snapshots = sweep.fields(hertz, weights=weights)
limit = np.quantile(abs(traces), 0.995)
movie = {"times": times[shown], "clim": (-limit, limit)}
draw(slod.plot_field, snapshots, path=args.output / "pulse.gif", **movie)
slod.write_field(args.output / "pulse" / "pulse.pvd", snapshots[::5], times=times[shown][::5])
say(f"Wrote {args.output / 'pulse'}")


# %% [markdown]
# ## The error
#
# The data and the field of one frequency are compared with a direct solver.

# %%
number = 2 * len(hertz) // 3
frequency.value = hertz[number]
with Direct(case.a, case.bcs) as direct:
    exact = direct.survey(source, receivers)[0]
    exact_field = direct.field(slod.PointSource(source))
error = np.linalg.norm(data[number] - exact) / np.linalg.norm(exact)
field_error = slod.relative_error(sweep.fields(hertz[number]), exact_field, case.kappa)
say(f"Errors at {hertz[number]:.3g} Hz: {error:.1e} in the data, {field_error:.1e} in the field.")
