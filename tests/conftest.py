import textwrap
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from stt_registry import run_study
from stt_registry.cli import main

# The same examples every time, unless pytest is given --hypothesis-profile=long.
UNTIMED = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=200, derandomize=True, **UNTIMED)
settings.register_profile("long", max_examples=5000, derandomize=False, **UNTIMED)
settings.load_profile("quick")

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


@pytest.fixture
def study(tmp_path):
    """Write a study file and its tables, and run it. ``study.path`` is the file."""

    def write(text, **tables):
        for name, table in tables.items():
            pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
        declared = "".join(f'data.{name}.file = "{name}.csv"\n' for name in tables)
        run.path.write_text(f"format = 1\n{declared}{textwrap.dedent(text)}", encoding="utf-8")
        return run.path

    def run(text, **tables):
        return run_study(write(text, **tables), progress=False)

    run.path, run.write = tmp_path / "study.toml", write
    return run
