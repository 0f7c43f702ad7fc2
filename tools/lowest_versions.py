"""Print each dependency at its declared lower bound, as a requirements file."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
print("\n".join(name.replace(">=", "==") for name in project["dependencies"]))
