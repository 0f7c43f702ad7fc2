from pathlib import Path
from types import SimpleNamespace

import pytest

from stt_registry.cli import main

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's field data, which is not part of this project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the real data sets are not distributed; put them in ../shared/data")
    return REAL_DATA


@pytest.fixture
def cli(capsys):
    """Run ``stt`` in this process, and give its status, output and error text."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
