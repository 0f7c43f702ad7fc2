"""Time each job beside its peer, then at ten times its size. Prints Markdown tables.

Usage: python benchmarks/speed.py [peers] [commands] [scaling]
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import jobs
import numpy as np

import stt_core as stt
from stt_registry import registry

NAMED = "a named lognormal"
# Each job's name, size, peer, and the speed that it should reach as a multiple of the peer's.
PEERS = [
    ("REML, 3 levels, unbalanced, 100,000 rows", jobs.reml, 100_000, "lme4", 30),
    ("the same, 80 rows", jobs.reml, 80, "lme4", 5),
    ("Poisson components, 96,000 rows", jobs.counts, 96_000, "glmmTMB", 20),
    ("the same, 240 rows", jobs.counts, 240, "glmmTMB", 3),
    ("400 sites × 4 plots × 20 years × 3 counts", jobs.years, 96_000, "glmmTMB", 10),
    ("the same, with 2,000 draws", partial(jobs.years, draws=2000), 96_000, "its fit alone", 1),
    ("20 sites × 5 years, 1,000 draws", partial(jobs.years, draws=1000), 300, "the same", 1 / 3),
    ("the same, with no shape named", partial(jobs.default_shape, draws=1000), 300, NAMED, 1 / 3),
    ("96,000 counts, likewise", partial(jobs.default_shape, draws=2000), 96_000, NAMED, 1 / 3),
    ("a tally of 1,000,000 records", jobs.tally, 1_000_000, "pandas", 1 / 2),
    ("reading 1,000,000 rows", jobs.reading, 1_000_000, "pandas.read_csv", 1 / 3),
    ("the structure of 1,000,000 rows", jobs.structure, 1_000_000, "reading the file", 1),
    ("1,000 refits of the type III ODE, 40 rocks", jobs.refits, 1000, "deSolve, nlsLM", 3),
    ("the same, 200 refits", jobs.refits_against_scipy, 200, "solve_ivp, least_squares", 1),
    ("exact lognormal average, 100,000 means", jobs.lognormal_average, 100_000, "NumPy", 1 / 1.5),
    ("10,000 calls of a regional function, for one cell", jobs.regional_call, 1, "NumPy", 1 / 2),
    ("the same, under Taylor's law", partial(jobs.regional_call, exponent=1.5), 1, "NumPy", 1 / 2),
    ("100 calls, for 10,000 cells", jobs.regional_call, 10_000, "NumPy", 1 / 2),
    (
        "the same, under Taylor's law",
        partial(jobs.regional_call, exponent=1.5),
        10**4,
        "NumPy",
        1 / 2,
    ),
    ("1,000,000 patches, 100 steps", jobs.patches, 1_000_000, "NumPy", 1 / 1.2),
    ("1,000,000 patches and a sparse matrix", jobs.sparse_matrix, 1_000_000, "SciPy", 1 / 1.3),
    ("a 1,000 × 1,000 raster and a kernel", jobs.kernel, 1_000_000, "SciPy", 1 / 1.3),
    ("a lottery in space and time, 10,000 patches", jobs.lottery, 10_000, "NumPy", 1 / 2),
    ("a 30 × 30 map of a one-patch lottery", jobs.lottery_map, 30, "NumPy", 1 / 3),
    ("a food web in continuous time, with random years", jobs.food_web, 100, "NumPy", 1 / 2),
    ("invasions on 4,500 posterior draws", jobs.posterior, 4500, "NumPy", 1 / 2),
    ("all pairs of 13 species, on 1,000 draws", jobs.pairs, 1000, "NumPy", 1 / 2),
    ("100,000,000 cells, block terms", jobs.blocks, 100_000_000, "xarray coarsen on Dask", 1 / 1.2),
    ("1,460 times in 576 cells, with maps of traits", jobs.trait_maps, 1460, "NumPy", 1 / 10),
]
SCALING = [
    ("table of three variables, from its file", jobs.table_file, 1_000_000, "rows"),
    ("REML", jobs.reml, 1_000_000, "rows"),
    ("Poisson components", jobs.counts, 960_000, "rows"),
    ("refits", jobs.refits, 10_000, "refits"),
    ("exact lognormal average", jobs.lognormal_average, 1_000_000, "means"),
    ("simulation, 100 steps", jobs.patches, 10_000_000, "patches"),
    ("simulation with a sparse matrix", jobs.sparse_matrix, 4_000_000, "patches"),
    ("simulation with a kernel", jobs.kernel, 4_000_000, "cells"),
    ("block terms", jobs.blocks, 1_000_000_000, "cells"),
]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def peers(folder: Path) -> None:
    header("Job", "Ours, s", "Peer", "Peer, s", "Times as fast", "Target", "Largest difference")
    for name, build, size, peer, target in PEERS:
        job = build(folder, size)
        seconds, answer = job.ours()
        if job.peer is None:
            row(name, f"{seconds:.3g}", f"{peer}: R or its packages are absent", "", "", "", "")
            continue
        theirs, expected = job.peer()
        difference = np.max(np.abs(answer - np.array(expected)) / np.abs(expected))
        reached = f"{target:.2g}" + ("" if theirs / seconds >= target else " (missed)")
        row(
            name,
            f"{seconds:.3g}",
            peer,
            f"{theirs:.3g}",
            f"{theirs / seconds:.3g}",
            reached,
            f"{difference:.0e}",
        )
        if not difference <= job.tolerance:
            sys.exit(f"The answers disagree for: {name}")


def command(*arguments: object) -> tuple[float, float]:
    """A whole command's seconds, and its peak memory in MB."""
    # A child's recorded peak starts from its parent's, so a small process goes in between.
    launch = (
        "import resource, subprocess, sys, time; began = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], capture_output=True, check=True); "
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    line = [
        sys.executable,
        "-c",
        launch,
        sys.executable,
        "-m",
        "stt_registry",
        *map(str, arguments),
    ]
    seconds, peak = map(float, subprocess.check_output(line).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def commands(folder: Path) -> None:
    header("Command", "Seconds", "Peak memory, MB", "Target")
    grid = ["--formula", "0.7*N/(1 + 0.07*N)", "--block", "y=10", "--block", "x=10"]
    runs = {
        "`stt --help`": (min(command("--help") for _ in range(5)), "0.3 s"),
        **{
            f"`stt demo {name} --out`": (command("demo", name, "--out", folder / name), "20 s")
            for name in registry().items["system"]
        },
        "`stt grid` on a file of 100,000,000 cells": (
            command(
                "grid", jobs.raster_file(folder, 100_000_000), *grid, "--out", folder / "map.nc"
            ),
            "2,000 MB",
        ),
    }
    for name, ((seconds, peak), target) in runs.items():
        row(name, f"{seconds:.2g}", f"{peak:.0f}", target)


def scaling(folder: Path) -> None:
    header("Job", "Larger size", "Seconds", "Time ratio", "Peak memory, MB", "Memory ratio")
    for name, build, size, unit in SCALING:
        measured = []
        for count in (size // 10, size):
            job = build(folder, count)
            seconds = job.ours()[0]
            tracemalloc.start()
            job.ours.work()
            measured.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
            tracemalloc.stop()
        (seconds, peak), (slower, larger) = measured[1], np.divide(measured[1], measured[0])
        row(
            name,
            f"{size:,} {unit}",
            f"{seconds:.3g}",
            f"{slower:.1f}",
            f"{peak:.0f}",
            f"{larger:.1f}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", stt.ScaleTransitionWarning)
    parts = {part.__name__: part for part in (peers, commands, scaling)}
    print(f"{os.cpu_count()} cores, Python {sys.version.split()[0]}, NumPy {np.__version__}")
    with tempfile.TemporaryDirectory() as scratch:
        for wanted in sys.argv[1:] or parts:
            parts[wanted](Path(scratch))
