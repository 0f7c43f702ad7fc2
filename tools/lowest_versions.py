"""Print each dependency at its declared lower bound, as a requirements file."""

import tomllib
from pathlib import Path

pyproject = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(pyproject.read_text())["project"]
for requirement in project["dependencies"]:
    print(requirement.replace(">=", "=="))
