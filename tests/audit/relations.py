"""Changes to a study that must leave its numbers alone. They need no reference."""

from dataclasses import replace

import numpy as np

from audit.comparing import ILL_FITTED, NOT_CONVERGED
from audit.reading import places, read
from audit.scoring import RefusedError, Score
from audit.writing import AWKWARD_TITLES, awkward_names, other_units, written


def other_styles(design, style, generator):
    """Give each way to write the same study differently, by name."""
    title = str(generator.choice(AWKWARD_TITLES))
    styles = {
        "renaming": replace(style, names=awkward_names(design, generator), title=title),
        "reordering": replace(style, order=int(generator.integers(1000))),
        "changing units": replace(style, units=other_units(design, generator)),
    }
    if design.labels and not design.sweep:
        styles["writing out"] = replace(style, is_written_out=True)
    return styles


def check_rewritten(trial, design, cells, relation, style):
    try:
        results = trial.run(*written(design, style), is_stored=relation == "renaming")
    except RefusedError as refusal:
        trial.note(Score.REFUSED_THOUGH_VALID, f"After {relation}: {refusal}")
        return
    for place in places(design):
        other = read(results, design, style, *place)
        # Each row has its own random weight in a wild bootstrap.
        same_draws = style.order is None or not design.fit
        _check_alike(trial, cells[place], other, f"after {relation}", design, same_draws)


def check_run_alone(trial, design, cells, style, generator):
    """One value of the sweep, in one group, equals the study that has only those."""
    group, position = list(cells)[generator.integers(len(cells))]
    alone = design.at(position).of_group(group)
    cell = cells[group, position]
    try:
        results = trial.run(*written(alone, style), is_stored=False)
    except RefusedError as refusal:
        if cell.terms or cell.curves:
            trial.miss(f"A value of the sweep has an answer, and alone it is refused: {refusal}")
        return
    other = read(results, alone, style, None, ())
    _check_alike(trial, cell, other, "when run alone", design, same_draws=group is None)


def _check_alike(trial, cell, other, change, design, same_draws):
    warned = f"{cell.warnings}\n{other.warnings}"
    causes = (*NOT_CONVERGED, *ILL_FITTED, "too narrow to be found")
    if (cell.terms.keys(), cell.curves.keys()) != (other.terms.keys(), other.curves.keys()):
        trial.miss(f"Other answers are left empty {change}", warned, causes)
        return
    if design.fit:
        what = f"The log-likelihood {change}"
        trial.check(what, other.log_likelihood, cell.log_likelihood, 0.01, warned, causes)
    for key, terms in cell.terms.items():
        sizes = [abs(value) for term, value in terms.items() if isinstance(term, tuple)]
        tolerance = (3e-2 if design.fit else 1e-3) * sum(sizes) + 1e-7 * abs(terms["mean field"])
        tolerance += 4 * (cell.errors[key] + other.errors[key]) + 1e-9
        tolerance += 1e-3 * abs(terms["mean field"]) if design.fit else 0
        for term, value in terms.items():
            if term == "interval" and not same_draws:
                continue
            allowed = tolerance + (0.15 * np.ptp(value) if term == "interval" else 0)
            got = other.terms[key].get(term, np.nan if term == "interval" else 0.0)
            trial.check(f"The {key[1]} {term} {change}", got, value, allowed, warned, causes)
    for method, curve in cell.curves.items():
        tolerance = 1e-3 * np.nanmax(abs(curve["values"])) + 1e-9
        for part in ("values", "peak"):
            got = other.curves[method][part]
            trial.check(
                f"The {method} curve's {part} {change}", got, curve[part], tolerance, warned, causes
            )
