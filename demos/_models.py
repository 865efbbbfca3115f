"""Read a seismic model as users have it: SEG-Y, NumPy's .npy, or raw floats.

Such files say little about their layout and units. So the reader leans on geology: a model
varies less along x than with depth, rises with depth, and holds values that rocks can have.
Whatever it concludes from that, it reports.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

from slod_fenicsx.support.errors import require

#: The Marmousi files hold this many pixels along x and along the depth, each so many metres wide.
MARMOUSI_SHAPE, PIXEL = (500, 174), 20.0
#: For each quantity: its unit, the unit that is a thousand times larger, and the range of rocks.
QUANTITIES = {"speed": ("m/s", "km/s", 100, 9000), "density": ("kg/m³", "g/cm³", 500, 9000)}
FOOT = 0.3048
#: No rock in a model is as slow as this throughout a row of pixels, in m/s.
WATER = 1530.0

type Note = Callable[[str], None]


def read_model(
    path: str | Path,
    shape: tuple[int, int] | None = None,
    pixel: float | tuple[float, float] = PIXEL,
    *,
    quantity: str = "speed",
    as_is: bool = False,
    note: Note = print,
) -> np.ndarray:
    """Return speeds in m/s or densities in kg/m³ on 20 m pixels, as an (x, depth) array.

    Args:
        path: A file that ends in .sgy or .segy, with one trace for each x; in .npy; or else one of
            raw float32 or float64 values, in either byte order.
        shape: The pixels of a raw file along x and along the depth; by default Marmousi's.
        pixel: Their size in metres: one number, or the width and the height.
        quantity: "speed" or "density".
        as_is: Trust that the file is (x, depth), from the top down, in m/s or kg/m³.
        note: Gets a sentence for each thing that had to be put right.

    Raises:
        ValueError: If the file holds no such model. The message names the cause.
    """
    path = Path(path)

    def tell(text: str) -> None:
        note(f"{path.name} {text}")

    try:
        if path.suffix.lower() in (".sgy", ".segy"):
            model = _segy(path)
        elif path.suffix.lower() == ".npy":
            model = _npy(path)
        else:
            shape = tuple(shape or MARMOUSI_SHAPE)
            values = _raw(path, shape, tell)
            model = values.reshape(shape) if as_is else _rows(values, shape)
        _check_values(model)
        if not as_is:
            model = _upright(_in_si_units(model, quantity, tell), tell)
        return _resample(model, np.broadcast_to(pixel, 2), tell)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None


def _segy(path: Path) -> np.ndarray:
    segyio = require("segyio", "segy")
    with path.open("rb") as file:
        # The code of the sample format is a small number, which gives the byte order away.
        code = file.read(3226)[3224:]
    orders = [order for order in ("big", "little") if 1 <= int.from_bytes(code, order) <= 16]
    if not orders:
        raise ValueError("has no SEG-Y header. If it holds raw floats, give it another ending.")
    try:
        with segyio.open(path, ignore_geometry=True, endian=orders[0]) as file:
            return file.trace.raw[:].astype(float)
    except (OSError, RuntimeError, IndexError) as error:
        raise ValueError(f"is cut short, or is no SEG-Y file of equal traces: {error}") from None


def _npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        try:
            model = np.lib.format.read_array(file, allow_pickle=False).squeeze()
        except ValueError as error:
            raise ValueError(f"is not an array of numbers in NumPy's format: {error}") from None
    if model.ndim != 2 or model.dtype.kind not in "fiu":
        raise ValueError(
            f"holds {model.dtype} of shape {model.shape}, but a model is a real array with two "
            "axes. Save one vertical slice."
        )
    return model.astype(float)


def _raw(path: Path, shape: tuple[int, ...], tell: Note) -> np.ndarray:
    size, count = path.stat().st_size, int(np.prod(shape))
    if size not in (4 * count, 8 * count):
        raise ValueError(
            f"has {size} bytes, but a model of {shape[0]} × {shape[1]} float32 values has "
            f"{4 * count}, and one of float64 twice that. State its shape with --shape, or end its "
            "name in .sgy or .npy if it is such a file."
        )
    width = size // count
    with np.errstate(invalid="ignore"):
        little, big = (np.fromfile(path, f"{order}f{width}").astype(float) for order in "<>")
    # With its bytes swapped, a float has an exponent at random.
    swapped = _is_plausible(big).sum() > _is_plausible(little).sum()
    if swapped or width == 8:
        tell(f"holds {'big' if swapped else 'little'}-endian float{8 * width} values.")
    return big if swapped else little


def _is_plausible(values: np.ndarray) -> np.ndarray:
    return (values > 0.01) & (values < 1e5)


def _rows(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Cut raw values into rows, which end where the values jump to the model's other side."""
    steps = np.nan_to_num(abs(np.diff(values)), posinf=0)
    lengths = {*shape, *(n for n in range(8, len(values) // 32) if len(values) % n == 0)}
    jump = {n: steps[n - 1 :: n].mean() if n < len(values) else 0 for n in sorted(lengths)}
    if max(jump.values()) <= 3 * steps.mean():
        return values.reshape(shape)
    # Any multiple of the true length finds such jumps too.
    found = next(n for n in jump if jump[n] >= 0.75 * max(jump.values()))
    stated = [n for n in sorted(shape) if jump[n] >= 0.6 * jump[found]]
    if not stated:
        raise ValueError(
            f"seems to consist of {len(values) // found} rows of {found} values, which does not "
            f"fit the shape {shape[0]} × {shape[1]}. Correct --shape, or pass --as-is."
        )
    return values.reshape(-1, stated[0])


def _check_values(model: np.ndarray) -> None:
    if min(model.shape) < 2:
        raise ValueError(f"has the shape {model.shape}, but a model has two axes.")
    if bad := np.count_nonzero(~_is_plausible(model)):
        raise ValueError(
            f"has {bad} values outside the range of speeds and densities in any usual unit, such "
            f"as {model[~_is_plausible(model)][0]:g}. Fill its gaps, and check that it holds "
            "neither slownesses nor seismic traces."
        )


def _in_si_units(model: np.ndarray, quantity: str, tell: Note) -> np.ndarray:
    unit, larger, least, most = QUANTITIES[quantity]
    units, (low, high) = {unit: 1.0, larger: 1000.0}, (model.min(), model.max())
    # Feet give themselves away only where nothing is slow enough for metres. Water has 4920 ft/s.
    if quantity == "speed" and low > 3000:
        units = {"ft/s": FOOT} if high > most else units
    for name, factor in units.items():
        if least <= factor * low and factor * high <= most:
            if name != unit:
                tell(f"has values from {low:.4g} to {high:.5g}, which were taken as {name}.")
            elif quantity == "speed" and low > 4500:
                tell(f"has no value below {low:.0f}. If they are ft/s, convert them to m/s.")
            return factor * model
    raise ValueError(
        f"has values from {low:.4g} to {high:.4g}, but a {quantity} lies between {least} and "
        f"{most} {unit}. Convert it to that unit, or pass --as-is if it has that unit."
    )


def _upright(model: np.ndarray, tell: Note) -> np.ndarray:
    along_first, along_second = (model.mean(axis=axis).std() for axis in (1, 0))
    if along_first > 1.5 * along_second + 1e-6 * model.mean():
        tell("looks transposed, so its first axis was taken as the depth. --as-is prevents that.")
        model = model.T
    quarter = max(model.shape[1] // 4, 1)
    if model[:, :quarter].mean() > 1.05 * model[:, -quarter:].mean():
        tell("looks upside down, so it was turned over. --as-is prevents that.")
        model = model[:, ::-1]
    return np.ascontiguousarray(model)


def _resample(model: np.ndarray, pixel: np.ndarray, tell: Note) -> np.ndarray:
    """Return the means over 20 m pixels."""
    if (pixel == PIXEL).all():
        return model
    ratios, size = PIXEL / pixel, model.shape * pixel
    if not (size.min() >= 2 * PIXEL and size.max() < 1e6):
        raise ValueError(f"would be {size[0]:g} m × {size[1]:g} m. Give --pixel in metres.")
    tell(f"was resampled from pixels of {pixel[0]:g} m × {pixel[1]:g} m to ones of {PIXEL:g} m.")
    for ratio in ratios:
        edges = ratio * np.arange(int(len(model) / ratio + 1e-9) + 1)
        sums = np.vstack([np.zeros(model.shape[1]), model.cumsum(axis=0)])
        at_edges = [np.interp(edges, np.arange(len(sums)), column) for column in sums.T]
        model = np.diff(at_edges) / ratio  # Transposed, so the other axis comes next.
    return model


def water_rows(speed: np.ndarray) -> int:
    """Count the rows of pixels at the top that hold nothing but water."""
    return int(np.cumprod((speed < WATER).all(axis=0)).sum())


def smoothed(speed: np.ndarray, pixels: float) -> np.ndarray:
    """Blur the slowness below the water, which keeps the travel times about right."""
    top = water_rows(speed)
    return np.hstack([speed[:, :top], 1 / ndimage.gaussian_filter(1 / speed[:, top:], pixels)])


def positive(text: str) -> float:
    if not 0 < float(text) < np.inf:
        raise ValueError
    return float(text)


def count(text: str) -> int:
    return int(positive(str(int(text))))


def add_options(parser: argparse.ArgumentParser, density: str | None = None) -> None:
    """Add the options that name and describe a model; `density` says what stands in for one."""
    group = parser.add_argument_group("the model, as SEG-Y (.sgy, .segy), .npy or raw floats")
    group.add_argument("--velocity", type=Path, metavar="FILE", help="default: generated layers")
    if density:
        group.add_argument("--density", type=Path, metavar="FILE", help=f"default: {density}")
    group.add_argument(
        "--shape", type=count, nargs=2, metavar=("NX", "NZ"), help="of raw files; default: 500 174"
    )
    group.add_argument(
        "--pixel",
        type=positive,
        nargs="+",
        default=[PIXEL],
        metavar="M",
        help="the size of a pixel in metres, or its width and height; default: 20",
    )
    group.add_argument(
        "--as-is", action="store_true", help="trust the files' axes, direction and units"
    )


def from_options(
    parser: argparse.ArgumentParser, args: argparse.Namespace, default: np.ndarray, note: Note
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the speed, and the density if it has a file. End the program if either is bad."""
    if len(args.pixel) > 2:
        parser.error("--pixel takes one size, or a width and a height")

    def read(path: Path, quantity: str) -> np.ndarray:
        options = {"quantity": quantity, "as_is": args.as_is, "note": note}
        model = read_model(path, args.shape, args.pixel, **options)
        width, depth = PIXEL * np.array(model.shape)
        values = f"{model.min():.0f} to {model.max():.0f} {QUANTITIES[quantity][0]}"
        note(f"{path.name}: {width:g} m wide and {depth:g} m deep, {values}.")
        if width < 1000 or depth < 600:
            raise ValueError(f"{path} must be at least 1000 m wide and 600 m deep. Check --pixel.")
        return model

    try:
        speed = read(args.velocity, "speed") if args.velocity else default
        density = read(args.density, "density") if getattr(args, "density", None) else None
        if density is not None and density.shape != speed.shape:
            raise ValueError(f"{args.density} has {density.shape} pixels, the speed {speed.shape}.")
    except (ImportError, OSError, ValueError) as error:
        parser.error(f"cannot read the model: {error}")
    return speed, density
