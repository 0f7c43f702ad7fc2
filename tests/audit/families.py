"""The families of studies. Each takes a random generator and a ``Trial``, and fills that in.

A *design* is a study's structure and numbers. A *style* is one way to write it down: its names,
order and units. A *cell* is the product's answers for one group at one value of the sweep. A
*relation* is a rewriting that must leave those answers alone, and so needs no reference.
"""

from functools import partial

from audit import comparing, relations, special
from audit import generator as draw
from audit.reading import places, read
from audit.reference import NoAnswerError, UnsureError
from audit.scoring import RefusedError, Score
from audit.writing import Style, awkward_names, written


def audit_design(draw_design, generator, trial):
    """Draw a design, compare it with the reference, and then try a relation or two."""
    design = draw_design(generator)
    trial.traits |= design.traits
    style = Style()
    if generator.random() < 0.3:
        style = Style(names=awkward_names(design, generator))
        trial.traits.add("awkward names")
    try:
        results = trial.run(*written(design, style), with_report=generator.random() < 0.04)
    except RefusedError as refusal:
        _judge_refusal(trial, design, str(refusal))
        return
    cells = {place: read(results, design, style, *place) for place in places(design)}
    for (group, position), cell in cells.items():
        try:
            _check_cell(trial, cell, design.at(position).of_group(group), generator)
        except UnsureError:
            trial.note(Score.UNSURE, "The reference cannot tell.")
    styles = relations.other_styles(design, style, generator)
    relation = str(generator.choice(list(styles)))
    relations.check_rewritten(trial, design, cells, relation, styles[relation])
    if len(cells) > 1:
        relations.check_run_alone(trial, design, cells, style, generator)


def _judge_refusal(trial, design, message):
    """A study is valid if the reference can answer it in any group, at any value of its sweep."""
    reasons = []
    for group, position in places(design):
        alone = design.at(position).of_group(group)
        try:
            comparing.expected_terms(
                alone, alone.parameters() | (alone.fit.truth if alone.fit else {})
            )
        except NoAnswerError as error:
            reasons += error.args
        except UnsureError:
            reasons += ["not finite", "correlation", "variance"]
        else:
            trial.note(Score.REFUSED_THOUGH_VALID, message)
            return
    trial.check_refusal(message, reasons)


def _check_cell(trial, cell, design, generator):
    if design.fit and not cell.estimates:
        trial.note(Score.REFUSED_THOUGH_VALID, f"A fit is empty. {cell.warnings}")
        return
    if design.fit:
        comparing.check_fit(trial, cell, design, generator)
    try:
        expected = comparing.expected_terms(design, design.parameters() | cell.estimates)
    except NoAnswerError as error:
        if cell.terms:
            trial.miss(f"There is an answer where there should be none: {error.args}")
        elif not any(words in cell.warnings for words in comparing.LEFT_EMPTY):
            trial.miss("A value is left empty with no warning")
        return
    if design.fit and "is undetermined" in cell.warnings:
        trial.note(Score.REFUSED_THOUGH_VALID, cell.warnings)
        return
    comparing.check_terms(trial, cell, expected)
    if design.curve and not cell.curves:
        trial.note(Score.REFUSED_THOUGH_VALID, f"A curve is empty. {cell.warnings}")
    elif design.curve:
        comparing.check_curves(trial, cell, design)
    if design.intervals and (0, "exact") in cell.terms:
        if design.fit:
            comparing.check_interval_from_a_fit(trial, cell, design, generator)
        else:
            comparing.check_interval_from_an_error(trial, cell, design, expected[0, "exact"][1])


# Each with its share of the studies.
FAMILIES = {
    "terms": (partial(audit_design, draw.stated), 22),
    "tables and groups": (partial(audit_design, draw.tabled), 12),
    "indices": (partial(audit_design, draw.indexed), 14),
    "curves": (partial(audit_design, draw.with_curve), 10),
    "fits": (partial(audit_design, draw.fitted), 14),
    "sweeps": (partial(audit_design, draw.swept), 24),
    "clashing names": (special.name_clash, 1),
    "titles": (special.compared_under_a_title, 1),
    "mapped counts": (special.mapped_counts, 1),
    "calibration": (special.calibrated_density, 1),
    "tails": (special.explosive_growth, 1),
    "zeros far apart": (special.allee_threshold, 1),
    "zeros of steps": (special.averaged_threshold, 1),
    "errors at a kink": (special.hockey_stick, 1),
    "mirror images": (special.exchangeable_limits, 1),
}
