"""Generate studies, score the product on each, and print the table.

Usage: PYTHONPATH=tests python -m audit [--studies 2000] [--first SEED] [--keep FOLDER]

Study number K is the same on every run. To audit another commit, put its packages on PYTHONPATH.
"""

import argparse
import multiprocessing
import os
import resource
import secrets
import sys
import tempfile
from collections import Counter
from functools import partial

from audit.families import FAMILIES
from audit.outcomes import audit
from audit.scoring import Score

MEMORY = 5 * 10**9  # Bytes. Asking for more counts as a traceback.
HEADINGS = (
    "Right",
    "Not fully checked",
    "Refused, truly",
    "Refused, though valid",
    "Wrong, warned",
    "Wrong in silence",
)


def table(outcomes):
    """Give the counts by family and score, in Markdown."""
    rows = [["Family", "Studies", *HEADINGS], ["---"] * (len(HEADINGS) + 2)]
    for family in [*FAMILIES, "all"]:
        counts = Counter(o.score for o in outcomes if family in (o.family, "all"))
        rows.append([family, counts.total(), *(counts[score] for score in Score)])
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def silent_by_trait(outcomes):
    """Say which features the silent faults go with, the most often faulty first."""
    tried = Counter(trait for outcome in outcomes for trait in outcome.traits)
    silent = Counter(
        trait for o in outcomes if o.score == Score.WRONG_IN_SILENCE for trait in o.traits
    )
    traits = sorted(silent, key=lambda trait: -silent[trait] / tried[trait])
    return [f"{trait}: {silent[trait]} of {tried[trait]} wrong in silence" for trait in traits]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=2000)
    parser.add_argument("--first", type=int, help="The first seed. By default, a fresh one.")
    parser.add_argument("--keep", help="A folder in which to leave every study file.")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    first = secrets.randbelow(10**9) if arguments.first is None else arguments.first
    seeds = range(first, first + arguments.studies)
    print(f"Seeds {first} to {seeds[-1]}", flush=True)

    outcomes = []
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (MEMORY, MEMORY))
    with (
        tempfile.TemporaryDirectory() as scratch,
        multiprocessing.Pool(arguments.jobs, limit) as pool,
    ):
        for outcome in pool.imap_unordered(partial(audit, folder=arguments.keep or scratch), seeds):
            outcomes.append(outcome)
            if outcome.score > Score.REFUSED_TRULY:
                heading = f"{outcome.seed}: {HEADINGS[outcome.score]} ({outcome.family})"
                print(heading, outcome.traits, outcome.message[:600], flush=True)
            if len(outcomes) % 100 == 0:
                print(f"{len(outcomes)} of {len(seeds)} done", file=sys.stderr, flush=True)
    print("", table(outcomes), "", *silent_by_trait(outcomes), sep="\n")
    print(f"{sum(outcome.compared for outcome in outcomes):,} numbers were compared.")
    return int(any(outcome.score == Score.WRONG_IN_SILENCE for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
