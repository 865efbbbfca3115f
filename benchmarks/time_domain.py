"""Devito as a peer for a seismic survey over a band. `seismic.py` runs this in its own Python.

It reads a job from one .npz file, and writes its results to another. The scheme has order 8 on the
corners of the pixels, a free surface, and a sponge on the other sides. As an expert would, it

- takes 1/c² low-passed to the grid, and the longest stable time step;
- takes the Fourier sum at (2/Δt) arcsin(ωΔt/2), which removes the dispersion of that step;
- keeps only as many snapshots for the gradient as the band needs.
"""

import sys
import time

import devito
import numpy as np
import scipy.fft

ORDER = 8
#: The time step is this share of the pixel over the highest speed. Above 0.5546 it is unstable.
COURANT = 0.55
#: The gradient samples its fields so many times in the shortest period.
SAMPLES_PER_PERIOD = 2.6


def low_passed(pixels: np.ndarray) -> np.ndarray:
    """Return on the corners of some pixels the waves of their function that this grid can hold."""
    for axis, count in enumerate(pixels.shape):
        coefficients = np.moveaxis(scipy.fft.dct(pixels, axis=axis), axis, -1)
        coefficients *= np.sinc(np.arange(count) / (2 * count)) / (2 * count)
        padded = np.concatenate([coefficients, 0 * coefficients[..., :1]], axis=-1)
        pixels = np.moveaxis(scipy.fft.dct(padded, type=1), -1, axis)
    return pixels


class Modelling:
    """Solves m ü + η u̇ − Δu = f. The second axis is the depth, and the surface has u = 0."""

    def __init__(self, job: dict) -> None:
        self.pixel = pixel = float(job["pixel"])
        self.slowness = low_passed(job["speed"] ** -2.0)
        self.step = COURANT * pixel * self.slowness.min() ** 0.5
        self._damping = job["damping"] * self.slowness * self.step / 2
        self._count = round(float(job["record"]) / self.step)
        omega = 2 * np.pi * job["frequencies"]
        self._stride = int(2 * np.pi / omega.max() / SAMPLES_PER_PERIOD / self.step)
        self._make_wavelet(omega)

        shape = self.slowness.shape
        self._grid = grid = devito.Grid(shape, extent=[pixel * (n - 1) for n in shape])
        self._u = devito.TimeFunction(name="u", grid=grid, time_order=2, space_order=ORDER)
        self._of_laplacian = devito.Function(name="a", grid=grid)
        self._of_past = devito.Function(name="b", grid=grid)
        self.set_slowness(self.slowness)
        # The points lie on the grid, so they need no interpolation.
        self.sources, self._receivers = (
            np.rint(job[name] / pixel).astype(np.int32) for name in ("sources", "receivers")
        )
        self._shot = self._points("shot", self.sources[:1])
        self._shot.data[:, 0] = self._wavelet / pixel**2
        self._traces = self._points("traces", self._receivers)
        sampled = devito.ConditionalDimension("sampled", grid.time_dim, factor=self._stride)
        self._snapshots = devito.TimeFunction(
            name="snapshots", grid=grid, time_dim=sampled, save=self._count // self._stride + 1
        )
        self._image = devito.Function(name="image", grid=grid)
        self._make_operators()

    def set_slowness(self, slowness: np.ndarray) -> None:
        """Take 1/c² on the grid."""
        self._of_laplacian.data[:] = self.step**2 / (slowness + self._damping)
        self._of_past.data[:] = (slowness - self._damping) / (slowness + self._damping)

    def _make_wavelet(self, omega: np.ndarray) -> None:
        """Take a pulse with a quarter of its spectrum's height at both ends of the band."""
        times = self.step * np.arange(self._count)
        width = np.sqrt(2 * np.log(4)) / (np.ptp(omega) / 2)
        delayed = times - 4 * width
        middle = (omega.min() + omega.max()) / 2
        self._wavelet = np.exp(-((delayed / width) ** 2) / 2) * np.sin(middle * delayed)
        of_scheme = 2 / self.step * np.arcsin(omega * self.step / 2)
        phases = np.exp(1j * np.outer(of_scheme, times))
        to_data = phases / (phases @ self._wavelet)[:, None]
        self._to_data = np.vstack([to_data.real, to_data.imag]).astype(np.float32)

    def _points(self, name: str, places: np.ndarray) -> devito.PrecomputedSparseTimeFunction:
        weights = np.zeros((len(places), 2, 2))
        weights[:, :, 0] = 1
        return devito.PrecomputedSparseTimeFunction(
            name=name,
            grid=self._grid,
            npoint=len(places),
            nt=self._count,
            r=2,
            gridpoints=places,
            interpolation_coeffs=weights,
        )

    def _make_operators(self) -> None:
        u = self._u
        a = self._of_laplacian
        x, _ = self._grid.dimensions
        t = self._grid.stepping_dim

        def stepping(new: devito.TimeFunction, old: devito.TimeFunction, at: object) -> list:
            update = devito.Eq(new, u + self._of_past * (u - old) + a * u.laplace)
            above = [devito.Eq(u[at, x, -k], -u[at, x, k]) for k in range(1, ORDER // 2 + 1)]
            return [update, devito.Eq(u[at, x, 0], 0), *above]

        def loading(points: object, new: devito.TimeFunction) -> list:
            return [points.inject(field=new, expr=a * points)]

        forward = stepping(u.forward, u.backward, t + 1)
        forward[1:1] = loading(self._shot, u.forward)
        forward.append(self._traces.interpolate(expr=u))
        # One field serves both directions, since the scheme is its own adjoint.
        backward = stepping(u.backward, u.forward, t - 1)
        backward[1:1] = loading(self._traces, u.backward)
        second_difference = u.forward - 2 * u + u.backward
        keep = devito.Eq(self._snapshots, second_difference)
        correlate = devito.Inc(self._image, self._snapshots * u)
        options = {"subs": self._grid.spacing_map, "opt": ("advanced", {"blocklevels": 0})}
        self._forward = devito.Operator(forward, **options)
        self._keeping = devito.Operator([*forward, keep], **options)
        self._backward = devito.Operator([*backward, correlate], **options)

    def _run(self, operator: devito.Operator) -> None:
        self._u.data_with_halo[:] = 0
        operator.apply(time_m=0, time_M=self._count - 1)

    def data(self, source: np.ndarray, keeps: bool = False) -> np.ndarray:
        """Return the (frequencies, receivers) data of one source."""
        self._shot.gridpoints.data[0] = source
        self._run(self._keeping if keeps else self._forward)
        real, imaginary = np.vsplit(self._to_data @ np.asarray(self._traces.data), 2)
        return real + 1j * imaginary

    def gradient(self, source: np.ndarray) -> np.ndarray:
        """Return that of ½‖d‖² by 1/c² on the grid, for one source."""
        data = self.data(source, keeps=True)
        self._traces.data[:] = self._to_data.T @ np.vstack([data.real, data.imag])
        self._image.data[:] = 0
        self._run(self._backward)
        return -self._stride / self.step**2 * np.array(self._image.data)


def main() -> None:
    devito.configuration["log-level"] = "WARNING"
    modelling = Modelling(dict(np.load(sys.argv[1])))
    sources = modelling.sources
    gradient = modelling.gradient(sources[0])  # Compiles the operators, as the next line does.
    modelling.data(sources[0])
    began = time.perf_counter()
    data = np.stack([modelling.data(source) for source in sources], axis=1)
    of_data = time.perf_counter() - began
    for source in sources:
        modelling.gradient(source)
    of_gradient = time.perf_counter() - began - of_data

    change = 1e-3 * modelling.slowness * (gradient > 0)
    misfits = []
    for sign in 1, -1:
        modelling.set_slowness(modelling.slowness + sign * change)
        misfits.append(np.linalg.norm(modelling.data(sources[0])) ** 2 / 2)
    slope_error = abs((misfits[0] - misfits[1]) / 2 / np.sum(gradient * change) - 1)
    seconds = np.array([of_data, of_gradient]) / len(sources)
    np.savez(sys.argv[2], data=data, seconds=seconds, slope_error=slope_error)


if __name__ == "__main__":
    main()
