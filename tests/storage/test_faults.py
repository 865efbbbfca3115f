"""Stored bases on bad days: look-alike media, rounding, links, permissions and a lack of memory."""

import errno
from unittest import mock

from fixtures import cases

import numpy as np
import pytest
from checks import error, medium, ripples

import slod_fenicsx as slod
from slod_fenicsx.slod.fine import sources
from slod_fenicsx.storage import identity
from tests.storage.test_storage import DATA, POINT, load, problem_of_format_1, problem_of_format_2


def lattice(cell):
    mesh = cases.unit_box(72)
    image = np.tile(cell, (12, 12))
    A = slod.coefficient_from_image(mesh, image, axes="xy", extent=[(0, 1), (0, 1)])
    return cases.impedance(mesh, 16.0, A)


@pytest.mark.parametrize("patches", ["tiles", "cells"])
def test_medium_with_the_same_averages_is_refused(tmp_path, patches):
    bar = np.ones((6, 6))
    bar[1:5, 2:4] = 5
    lattice(bar).slod_solver(1 / 12, patches=patches).save(tmp_path / "basis.npz")
    with pytest.raises(ValueError, match="made for another coefficient"):
        load(tmp_path / "basis.npz", lattice(bar.T))
    same = lattice(bar)
    assert error(same, load(tmp_path / "basis.npz", same), POINT) < 1e-3


@pytest.mark.parametrize(
    ("name", "make"), [("format1.npz", problem_of_format_1), ("format2.npz", problem_of_format_2)]
)
def test_released_file_is_refused_where_its_signatures_are_blind(name, make, monkeypatch):
    monkeypatch.setattr(identity, "form_mismatch", lambda *_: None)
    case = make()
    case.A.x.array[:] *= 1 + 0.2 * np.random.default_rng(0).random(len(case.A.x.array))
    with pytest.raises(ValueError, match="same averages"):
        load(DATA / name, case)


def test_stored_sources_do_not_depend_on_the_thresholds(tmp_path, monkeypatch):
    case = cases.rough(cases.unit_box(48), 12.0, contrast=100.0, pixels=24)
    solver = case.slod_solver(1 / 12, oversampling=2)
    assert solver.report.coarse_unknowns > 1.1 * solver.report.coarse_cells
    solver.save(tmp_path / "basis.npz")
    monkeypatch.setattr(sources, "CONTRAST", 1e9)
    loaded = load(tmp_path / "basis.npz", case)
    assert (loaded.report.patches, loaded.report.patches_solved) == ("tiles", 0)
    assert error(case, loaded, POINT) < 1e-3


@pytest.fixture(scope="module", params=["tiles", "whole"])
def small(request):
    case = medium(cases.unit_box(16), 4, ripples)
    return case, case.solver(1 / 4, patches=request.param)


def test_saving_keeps_links_and_modes(small, tmp_path):
    case, solver = small
    target = tmp_path / "disk" / "basis.npz"
    target.parent.mkdir()
    link = tmp_path / "link.npz"
    link.symlink_to(target)
    solver.save(link)
    target.chmod(0o640)
    solver.save(link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o640
    assert [path.name for path in target.parent.iterdir()] == ["basis.npz"]
    assert error(case, load(link, case), POINT) < 1e-3


@pytest.mark.parametrize("failure", [MemoryError("no room"), OSError(errno.EIO, "bad disk")])
def test_failure_of_the_system_is_not_called_damage(small, tmp_path, failure):
    case, solver = small
    solver.save(tmp_path / "basis.npz")
    failing = mock.patch("numpy.lib.format.read_array", side_effect=failure)
    with failing, pytest.raises(type(failure)):
        load(tmp_path / "basis.npz", case)


def test_header_that_claims_terabytes_is_damage(small, tmp_path):
    case, solver = small
    solver.save(tmp_path / "basis.npz")
    content = (tmp_path / "basis.npz").read_bytes()
    old = b"'shape': (16, 6), }" + 12 * b" "
    assert old in content
    (tmp_path / "basis.npz").write_bytes(content.replace(old, b"'shape': (16000000000000, 6), }"))
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "basis.npz", case)
