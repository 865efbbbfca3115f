"""The demos read a seismic model rightly, or name what is wrong with it."""

import argparse
import sys

from fixtures import cases, seismic_models
from fixtures.seismic_models import read_model

import numpy as np
import pytest

#: Rounded, so that every file format holds it exactly.
LAYERS = cases.layered_model().round()
FLAT = np.tile(1500.0 + 10 * np.arange(174), (500, 1))


@pytest.fixture(params=["layers", "flat", "marmousi"])
def model(request, data_file):
    if request.param == "marmousi":
        values = np.fromfile(data_file("marmousi2_500x174_20m.vp"), "<f4")
        return values.reshape(500, 174).astype(float)
    return {"layers": LAYERS, "flat": FLAT}[request.param]


def write(path, array, dtype="<f4", **segy):
    if path.suffix == ".npy":
        np.save(path, array)
    elif path.suffix.lower() in (".sgy", ".segy"):
        segyio = pytest.importorskip("segyio")
        spec = segyio.spec()
        spec.tracecount, spec.samples = len(array), range(array.shape[1])
        spec.format, spec.endian = segy.get("format", 5), segy.get("endian", "big")
        with segyio.create(path, spec) as file:
            file.trace = np.array(array, dtype=np.float32, order="C")
    else:
        array.astype(dtype).tofile(path)
    return path


def read(path, *args, **options):
    """Return the model, and all that the reader said."""
    notes = []
    return read_model(path, *args, note=notes.append, **options), " ".join(notes)


FILES = ["model.vp", "model.npy", "model.sgy"]
MISTAKES = {
    "transposed": lambda m: m.T,
    "upside down": lambda m: m[:, ::-1],
    "km/s": lambda m: m / 1000,
    "ft/s": lambda m: m / 0.3048,
}


@pytest.mark.parametrize("name", FILES)
def test_a_good_file_is_read_in_silence(model, name, tmp_path):
    found, said = read(write(tmp_path / name, model))
    assert np.array_equal(found, model)
    assert said == ""


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_put_right_and_named(model, name, mistake, tmp_path):
    found, said = read(write(tmp_path / name, MISTAKES[mistake](model)))
    np.testing.assert_allclose(found, model, rtol=1e-6)
    assert [word for word in MISTAKES if word in said] == [mistake]


def test_all_mistakes_at_once(model, tmp_path):
    found, said = read(write(tmp_path / "model.bin", model.T[::-1] / 1000, ">f8"))
    np.testing.assert_allclose(found, model, rtol=1e-12)
    assert all(w in said for w in ("transposed", "upside down", "km/s", "big-endian float64"))


@pytest.mark.parametrize(
    ("dtype", "words"), [(">f4", "big-endian float32"), ("<f8", "little-endian float64")]
)
def test_other_raw_floats(model, dtype, words, tmp_path):
    found, said = read(write(tmp_path / "model.bin", model, dtype))
    assert np.array_equal(found, model)
    assert words in said


@pytest.mark.parametrize("options", [{"format": 1}, {"endian": "little"}], ids=["IBM", "little"])
def test_other_kinds_of_segy(options, tmp_path):
    assert np.array_equal(read(write(tmp_path / "MODEL.SEGY", LAYERS, **options))[0], LAYERS)


@pytest.mark.parametrize("shape", [(400, 100), (120, 120), (64, 160), (301, 97)])
def test_a_stated_shape_in_either_order(model, shape, tmp_path):
    part = model[-shape[0] :, : shape[1]]
    for stored in part, part.T:
        for stated in shape, shape[::-1]:
            assert np.array_equal(read(write(tmp_path / "part.bin", stored), stated)[0], part)


@pytest.mark.parametrize("shape", [(435, 200), (290, 300)])
def test_a_wrong_shape_of_the_right_size_is_named(model, shape, tmp_path):
    with pytest.raises(ValueError, match="500 rows of 174 values"):
        read(write(tmp_path / "model.vp", model), shape)


def test_a_uniform_model_is_left_alone(tmp_path):
    found, said = read(write(tmp_path / "model.vp", np.full((500, 174), 2000.0)))
    assert (found.shape, said) == ((500, 174), "")


def test_as_is_keeps_a_model_that_slows_with_depth(tmp_path):
    odd = LAYERS[:, ::-1]
    found, said = read(write(tmp_path / "model.vp", odd), as_is=True)
    assert np.array_equal(found, odd)
    assert said == ""


def test_feet_that_cannot_be_told_get_a_hint(tmp_path):
    found, said = read(write(tmp_path / "model.npy", LAYERS[:, :30] / 0.3048))
    assert found.min() == pytest.approx(4921.26)
    assert "If they are ft/s" in said


def test_density(data_file, tmp_path):
    path = data_file("marmousi2_500x174_20m.rho")
    density, said = read(path, quantity="density")
    assert np.array_equal(density.ravel(), np.fromfile(path, "<f4"))
    assert said == ""
    found, said = read(write(tmp_path / "rho.bin", density.T / 1000), quantity="density")
    np.testing.assert_allclose(found, density, rtol=1e-6)
    assert "g/cm³" in said


def test_other_pixels_are_averaged(tmp_path):
    finer = np.kron(LAYERS, np.ones((2, 4))) + np.tile([5, -5], 348)
    found, said = read(write(tmp_path / "fine.npy", finer), pixel=(10, 5))
    np.testing.assert_allclose(found, LAYERS, rtol=1e-10)
    assert "10 m × 5 m" in said
    found = read(write(tmp_path / "coarse.npy", FLAT), pixel=30)[0]
    assert found.shape == (750, 261)
    assert found[7, :4] == pytest.approx([1500, 1505, 1510, 1520])


def with_gap(value):
    model = LAYERS.copy()
    model[7, 9] = value
    return model


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("model.vp", b"", "has 0 bytes"),
        ("model.vp", LAYERS[1:], "--shape"),
        ("model.vp", with_gap(np.nan), "1 values outside .* nan"),
        ("model.vp", with_gap(np.inf), "1 values outside .* inf"),
        ("model.npy", with_gap(-999.25), "such as -999.25"),
        ("model.npy", 1 / LAYERS, "slownesses"),
        ("model.npy", 10 * LAYERS, "between 100 and 9000 m/s"),
        ("model.npy", LAYERS / 100, "between 100 and 9000 m/s"),
        ("model.npy", np.ones((4, 5, 6)), "one vertical slice"),
        ("model.npy", LAYERS.ravel(), "two axes"),
        ("model.npy", LAYERS + 0j, "complex128"),
        ("model.npy", np.array([{}]), "not an array of numbers"),
        ("model.npy", b"1500 1600", "not an array of numbers"),
        ("model.sgy", b"", "no SEG-Y header"),
        ("model.sgy", np.sin(LAYERS), "seismic traces"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named(name, content, message, tmp_path):
    path = tmp_path / name
    if name.endswith(".sgy"):
        pytest.importorskip("segyio")
    path.write_bytes(content) if isinstance(content, bytes) else write(path, content)
    with pytest.raises(ValueError, match=f"{name} .*{message}"):
        read(path)


def test_a_segy_file_that_was_cut_short(tmp_path):
    path = write(tmp_path / "model.sgy", LAYERS)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def from_options(*words):
    parser = argparse.ArgumentParser()
    seismic_models.add_options(parser, density="constant")
    return seismic_models.from_options(parser, parser.parse_args(map(str, words)), LAYERS, print)


def test_options(tmp_path, capsys):
    speed = write(tmp_path / "vp.bin", LAYERS[:100, :60])
    density = write(tmp_path / "rho.npy", LAYERS[:100, :60] / 2000)
    found = from_options(
        "--velocity", speed, "--density", density, "--shape", 100, 60, "--pixel", 40
    )
    np.testing.assert_allclose(found[0][::2, ::2], LAYERS[:100, :60])
    np.testing.assert_allclose(found[1], found[0] / 2)
    assert "4000 m wide and 2400 m deep" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--velocity", "part.npy", "--pixel", 0.02], "Give --pixel in metres"),
        (["--velocity", "part.npy", "--pixel", 5], "at least 1000 m wide"),
        (["--velocity", "part.npy", "--pixel", 1, 2, 3], "a width and a height"),
        (["--velocity", "part.npy", "--shape", 0, 5], "invalid count"),
        (["--density", "part.npy"], "(100, 60) pixels, the speed (500, 174)"),
        (["--velocity", "absent.npy"], "No such file"),
        (["--velocity", "model.sgy"], "'segy' extra"),
    ],
)
def test_bad_options_are_named(words, message, tmp_path, monkeypatch, capsys):
    write(tmp_path / "part.npy", LAYERS[:100, :60])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "segyio", None)
    with pytest.raises(SystemExit, match="2"):
        from_options(*words)
    assert message in capsys.readouterr().err
