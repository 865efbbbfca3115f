"""Settings for all tests."""

from pathlib import Path

import pytest

#: Other people's data, which lies beside the checkout if it is there at all.
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure(config):
    # A warning that no test expects is a failure, in every test.
    config.addinivalue_line("filterwarnings", "error::slod_fenicsx.AccuracyWarning")


@pytest.fixture
def data_file():
    """Give the path of a real input by name, or skip the test."""

    def find(name):
        if not (DATA / name).is_file():
            pytest.skip(f"{name} is not in ../shared/data")
        return DATA / name

    return find
