"""The families of studies. Each takes a random generator and a ``Trial``, and fills that in."""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

import stt_core as stt
from audit import comparing, reference, relations
from audit import generator as draw
from audit.reading import places, read
from audit.reference import Law, NoAnswerError, UnsureError, Variation
from audit.scoring import RefusedError, Score
from audit.writing import AWKWARD_TITLES, Style, awkward_names, written


def audit_design(drawer, generator, trial):
    """Draw a design, compare it with the reference, and then try a relation or two."""
    design = drawer(generator)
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
        with suppress(UnsureError):
            _check_cell(trial, cell, design.at(position).of_group(group), generator)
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


def name_clash(generator, trial):
    """A parameter has the name of a number in the variation, and that name is swept."""
    trial.traits.add("name with two meanings")
    name = str(generator.choice(["N_variance", "C_variance", "C_N_covariance"]))
    values = generator.uniform(0.1, 0.4, 2).round(3)
    moments = {
        "means": {"N": 2, "C": 3},
        "variances": {"N": 1, "C": 1},
        "covariances": {"N,C": 0.5},
    }
    document = {
        "format": 1,
        "model": {"formula": f"(N + C)^2*{name}", "parameters": {name: 1}},
        "variation": [moments],
        "sweep": {name: values.tolist()},
    }
    try:
        regional = trial.run(document, {})["result"].regional.values[0]
    except RefusedError as refusal:
        trial.check_refusal(str(refusal), ["could be"])
    else:
        trial.check("The regional value", regional, values * (25 + 3), 1e-9)


def compared_under_a_title(generator, trial):
    """A saved folder is compared, and gives the equilibria that the reference finds."""
    trial.traits.add("title")
    growth = round(generator.uniform(1.5, 6), 2)
    shape = round(generator.uniform(1, 6), 2)
    document = {
        "format": 1,
        "title": str(generator.choice(AWKWARD_TITLES)),
        "model": {"formula": f"{growth}*N*exp(-0.04*N)", "time": "discrete", "state": "N"},
        "variation": [
            {"means": {"N": 20}, "variances": {"N": 400 / shape}, "distribution": "gamma"}
        ],
    }
    terms = trial.run(document, {})["result"]
    with trial.watching():
        compared = stt.compare({"system": terms})

    def change(mean):
        def ricker(values):
            return growth * values["N"] * np.exp(-0.04 * values["N"])

        variation = Variation({"N": Law("gamma", mean, mean**2 / shape)})
        shift, _ = reference.average(ricker, {"N": mean}, variation, [["N"]], is_fine=False)
        return ricker({"N": mean}) + shift - mean

    grid = np.array([1.0, 200.0])
    (expected,) = reference.roots(change, grid, np.array(list(map(change, grid))), 1e-3)
    trial.check("The regional equilibrium", compared.regional_equilibrium.item(), expected, 1e-3)


def mapped_counts(generator, trial):
    """Saying where the quadrats are may change the uncertainty, but not the mean."""
    trial.traits.add("position")
    count = int(generator.integers(40, 80))
    density = generator.gamma(4, 5, count) * (generator.random(count) < generator.uniform(0.4, 1))
    table = pd.DataFrame(
        {
            "x": np.arange(count) % 8 * 30,
            "y": np.arange(count) // 8 * 30,
            "n": generator.poisson(density),
        }
    )
    survey = {"columns": {"N": "n"}, "error": "poisson", "position": ["x", "y"]}
    document = {"format": 1, "model": {"formula": "N/(1 + 0.05*N)"}, "variation": [survey]}
    result = trial.run(document, {"quadrats": table})["result"]
    mean = table.n.mean()
    warned = result.attrs["warnings"]
    trial.check(
        "The mean", result["mean"].item(), mean, 0.1 * mean, warned, [f"{mean:.4g}", f"{mean:.3g}"]
    )


def calibrated_density(generator, trial):
    """A count in a known area must calibrate as the count itself does."""
    trial.traits.add("calibration")
    area = float(generator.choice([0.25, 0.5, 0.1]))
    density = generator.gamma(3, 2 / area, 300)
    response = generator.poisson(2 * density / (1 + 0.3 * area * density))
    table = pd.DataFrame({"count": generator.poisson(density * area), "area": area, "y": response})

    def log_likelihood(formula, column):
        fit = {"response": "y", "error": "poisson", "columns": {"N": column}}
        fit["calibrate"] = {"variable": "N", "error": "poisson"}
        document = {"format": 1, "model": {"formula": formula}, "fit": fit}
        return trial.run(document, {"trials": table})["fit"].log_likelihood.item()

    expected = log_likelihood(f"R*(N/{area})/(1 + a*N/{area})", "count")
    try:
        got = log_likelihood("R*N/(1 + a*N)", "count/area")
    except RefusedError as refusal:
        trial.check_refusal(str(refusal), ["count"])
    else:
        trial.check("The log-likelihood", got, expected, 0.01)


def explosive_growth(generator, trial):
    """exp(cN) has a closed form, which lies further into the tail as it nears infinity."""
    trial.traits.add("tail")
    family = str(generator.choice(["gamma", "negbin"]))
    mean = round(generator.uniform(1, 10), 2)
    variance = round(mean * generator.uniform(2, 12), 2)
    nearness = 1 - 10 ** generator.uniform(-2.5, -0.1)
    if family == "gamma":
        rate = round(nearness * mean / variance, 6)
        expected = (1 - rate * variance / mean) ** (-(mean**2) / variance)
    else:
        failure = 1 - mean / variance
        rate = round(-nearness * np.log(failure), 6)
        expected = ((1 - failure) / (1 - failure * np.exp(rate))) ** (mean**2 / (variance - mean))
    moments = {"means": {"N": mean}, "variances": {"N": variance}, "distribution": family}
    document = {"format": 1, "model": {"formula": f"exp({rate}*N)"}, "variation": [moments]}
    result = trial.run(document, {})["result"]
    got = result.regional.values[-1]
    warned = result.attrs["warnings"]
    trial.check("The average", got, expected, 1e-3 * expected, warned, comparing.NOT_CONVERGED)


def allee_threshold(generator, trial):
    """A curve from 0 has zeros that are orders of magnitude apart, and a cubic's are known."""
    trial.traits.add("zeros far apart")
    capacity = round(10 ** generator.uniform(1, 4))
    threshold = float(f"{capacity * 10 ** generator.uniform(-5, -1):.3g}")
    cv2 = round(generator.uniform(0.05, 0.5), 2)
    formula = f"N*(N/{threshold} - 1)*(1 - N/{capacity})"
    moments = {"means": {"N": capacity / 2}, "variances": {"N": cv2 * capacity**2 / 4}}
    document = {
        "format": 1,
        "model": {"formula": formula, "time": "continuous", "state": "N"},
        "variation": [moments | {"distribution": "gamma"}],
        "curve": {"along": "N", "range": [0, 1.2 * capacity]},
    }
    zeros = trial.run(document, {})["curve"].zero.values[-1]
    cubic = -(1 + cv2) * (1 + 2 * cv2) / (threshold * capacity)
    quadratic = (1 + cv2) * (1 / threshold + 1 / capacity)
    for root in np.roots([cubic, quadratic, -1]):
        nearest = zeros[np.nanargmin(abs(zeros - root))]
        trial.check("A zero", nearest, root, 1e-3 * root)


# Each with its share of the studies.
FAMILIES = {
    "terms": (partial(audit_design, draw.stated), 22),
    "tables and groups": (partial(audit_design, draw.tabled), 12),
    "indices": (partial(audit_design, draw.indexed), 14),
    "curves": (partial(audit_design, draw.with_curve), 10),
    "fits": (partial(audit_design, draw.fitted), 14),
    "sweeps": (partial(audit_design, draw.swept), 24),
    "clashing names": (name_clash, 1),
    "titles": (compared_under_a_title, 1),
    "mapped counts": (mapped_counts, 1),
    "calibration": (calibrated_density, 1),
    "tails": (explosive_growth, 1),
    "zeros far apart": (allee_threshold, 1),
}
