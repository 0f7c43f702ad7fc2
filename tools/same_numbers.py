"""Check that a change to the code leaves every number, interval and warning as it was.

Record the demos, the released studies and the manual's examples before the change and after it,
and then compare the two folders. Some of the manual's pages install a plugin, so record in an
environment that you can throw away.

Usage:
    python tools/same_numbers.py record FOLDER [PATTERN ...]
    python tools/same_numbers.py compare BEFORE AFTER
"""

import difflib
import json
import os
import subprocess
import sys
import tempfile
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import xarray as xr
from run_examples import ROOT, script

import stt_core as stt

# Every Python process of a job runs this first, so that what has no seed gets the seed 0.
FIX_SEEDS = """
import numpy
_default_rng = numpy.random.default_rng
numpy.random.default_rng = lambda seed=None: _default_rng(0 if seed is None else seed)
"""


def jobs() -> dict[str, str]:
    """Return the Python program of each job, by name."""
    programs = {}
    for system in sorted((ROOT / "plugins/stt_plugins").glob("*/model.py")):
        name = system.parent.name.replace("_", "-")
        command = ["stt", "demo", name, "--out", "demo"]
        programs[f"demo.{name}"] = f"import subprocess; subprocess.run({command}, check=True)"
    for study in sorted(ROOT.glob("tests/released/**/*.toml")):
        if study.stem != "guess":  # It has no data, and only serves to plan a survey.
            call = f"stt_registry.run_study({str(study)!r}, progress=False)"
            programs[f"study.{study.parent.name}.{study.stem}"] = (
                f"import stt_registry; results = {call}"
            )
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        if script(page):
            programs[f"page.{page.stem}"] = script(page)
    return programs


def contents(result: xr.Dataset) -> dict[str, Any]:
    """Return a result's values and warnings as plain data."""
    values = {
        str(name): str(variable.values.tolist()) for name, variable in result.variables.items()
    }
    return {"values": values, "warnings": result.attrs.get("warnings", "").splitlines()}


def write_results(namespace: dict[str, Any]) -> None:
    """Write every result that a job has left in its variables or in its folder."""
    candidates = dict(namespace)
    for name, value in namespace.items():
        if isinstance(value, dict) and not name.startswith("_"):
            candidates |= {f"{name}[{key}]": item for key, item in value.items()}
    results = {name: value for name, value in candidates.items() if isinstance(value, xr.Dataset)}
    for path in Path().rglob("*.nc"):
        with xr.open_dataset(path) as stored:
            is_result = "layout" in stored.attrs
        if is_result:
            results[str(path)] = stt.load(path)
    described = {name: contents(result) for name, result in results.items()}
    Path("contents.json").write_text(json.dumps(described, indent=1, sort_keys=True))


def record(folder: Path, patterns: list[str]) -> int:
    """Run the jobs whose names match, and keep their results and what they print."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "sitecustomize.py").write_text(FIX_SEEDS)
    modules = [str(folder.resolve()), str(ROOT / "tools"), os.environ.get("PYTHONPATH", "")]
    commands = [str(Path(sys.executable).parent), os.environ["PATH"]]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(modules),
        "PATH": os.pathsep.join(commands),
        "PYTHONHASHSEED": "0",
    }
    failures = 0
    for name, program in jobs().items():
        if not any(fnmatch(name, pattern) for pattern in patterns):
            continue
        whole_program = f"{program}\n__import__('same_numbers').write_results(globals())"
        with tempfile.TemporaryDirectory() as scratch:
            command = [sys.executable, "-c", whole_program]
            run = subprocess.run(
                command, cwd=scratch, env=environment, capture_output=True, text=True
            )
            if run.returncode:
                failures += 1
                print(f"FAIL {name}\n{run.stderr[-2000:]}", flush=True)
                continue
            printed = run.stdout.replace(scratch, "")
            results = Path(scratch, "contents.json").read_text()
        (folder / f"{name}.txt").write_text(f"{results}\n{printed}")
        print(f"ok   {name}", flush=True)
    return failures


def compare(before: Path, after: Path) -> int:
    """Print how each job in ``after`` differs, and return how many do."""
    paths = sorted(after.glob("*.txt"))
    changed = 0
    for path in paths:
        old_lines = (before / path.name).read_text().splitlines()
        new_lines = path.read_text().splitlines()
        differences = list(difflib.unified_diff(old_lines, new_lines, lineterm="", n=0))
        if differences:
            changed += 1
            print(path.stem, *(line[:200] for line in differences[2:22]), sep="\n  ")
    earlier_count = len(list(before.glob("*.txt")))
    print(f"{changed} of {len(paths)} jobs differ. Before, there were {earlier_count}.")
    return changed


if __name__ == "__main__":
    action, folder, *arguments = sys.argv[1:]
    if action == "record":
        problem_count = record(Path(folder), patterns=arguments or ["*"])
    else:
        problem_count = compare(before=Path(folder), after=Path(arguments[0]))
    sys.exit(1 if problem_count else 0)
