"""Setting one cell of the product's answers beside the reference's."""

import numpy as np
from scipy import stats

from audit import reference
from audit.reference import NoAnswerError, UnsureError
from audit.scoring import Score

TOLERANCE = 1e-3  # Of the mean absolute change that variation makes in a process.
NOT_CONVERGED = ("has not converged",)
ILL_FITTED = ("cannot identify", "may have missed", "undefined beyond", "domain")
LEFT_EMPTY = ("no answer", "left out")


def varying_in(variation):
    names = [*variation.laws, *variation.rows]
    return [name for name in names if variation.covariance(name, name) > 0]


def means_of(variation, parameters):
    return parameters | {name: variation.mean(name) for name in [*variation.laws, *variation.rows]}


def expected_terms(design, parameters):
    """Give the terms by output and method, each set with the tolerance that it can be held to."""
    variation = design.variation(parameters)
    if any(
        law.family in ("poisson", "negbin") and not law.variance for law in variation.laws.values()
    ):
        raise UnsureError
    means = means_of(variation, parameters)
    names = varying_in(variation)
    methods = ["quadratic", "exact"] if all(design.inputs.values()) else ["quadratic"]
    expected = {}
    for output, binding in enumerate(design.outputs):
        for method in methods:
            terms = {"mean field": 0.0, "transition": 0.0}
            tolerance = 0.0
            for process in design.processes:
                function = design.function(process, binding)
                mean_field = float(function(means))
                if not np.isfinite(mean_field):
                    raise NoAnswerError("not finite", "positive mean", "mean between")
                parts, allowed = _terms_by(method, function, means, variation, names)
                terms |= {(process, inputs): value for inputs, value in parts.items()}
                terms["mean field"] += mean_field
                terms["transition"] += sum(parts.values())
                tolerance += allowed + 1e-9 * abs(mean_field)
            expected[output, method] = terms, tolerance
    return expected


def _terms_by(method, function, means, variation, names):
    if method == "quadratic":
        fine, coarse = (
            reference.quadratic_terms(function, means, variation, names, step)
            for step in (1e-4, 3e-4)
        )
        if not np.isfinite([*fine.values(), *coarse.values()]).all():
            raise UnsureError
        size = 1e-3 + 0.1 * sum(map(abs, fine.values()))
    else:
        fine, size = reference.exact_terms(function, means, variation, names)
        coarse, _ = reference.exact_terms(function, means, variation, names, is_fine=False)
    error = sum(abs(fine[term] - coarse[term]) for term in fine)
    return fine, TOLERANCE * size + 3 * error


def check_terms(trial, cell, expected):
    for (output, method), (terms, tolerance) in expected.items():
        got = cell.terms.get((output, method))
        if got is None:
            is_said = any(words in cell.warnings for words in LEFT_EMPTY)
            score = Score.REFUSED_THOUGH_VALID if is_said else Score.WRONG_IN_SILENCE
            trial.note(score, f"The {method} terms are empty. {cell.warnings}")
            continue
        causes = NOT_CONVERGED if method == "exact" else ()
        allowed = tolerance + 4 * cell.errors[output, method] * (
            "monte-carlo stands" in cell.warnings
        )
        for term in dict.fromkeys([*terms, *got]).keys() - {"interval"}:
            what = f"The {method} {term} of output {output}"
            trial.check(
                what, got.get(term, 0.0), terms.get(term, 0.0), allowed, cell.warnings, causes
            )


def regional(design, parameters, variation, method):
    """Give the regional value of a model that has one output."""
    means = means_of(variation, parameters)
    names = varying_in(variation)
    total = 0.0
    for process in design.processes:
        function = design.function(process, {})
        total += float(function(means))
        if method == "exact":
            total += reference.average(function, means, variation, [names], is_fine=False)[0]
        elif method == "quadratic":
            sums = [
                sum(reference.quadratic_terms(function, means, variation, names, step).values())
                for step in (1e-4, 2e-4, 4e-4)
            ]
            fine, coarse, _ = sums
            if np.ptp(sums) > 1e-3 + 0.1 * abs(fine):  # The differences straddle a kink.
                raise UnsureError
            total += fine + (fine - coarse) / 3  # Richardson's extrapolation.
    return total


def _transition(design, parameters):
    variation = design.variation(parameters)
    exact = regional(design, parameters, variation, "exact")
    return exact - regional(design, parameters, variation, "mean-field")


def check_interval_from_an_error(trial, cell, design, tolerance):
    """One parameter is normal, so its quantiles stand for all the draws."""
    (key,) = (key for key in design.keys if key.se)
    values = stats.norm(key.value, key.se).ppf((np.arange(200) + 0.5) / 200)
    try:
        draws = [_transition(design, design.parameters() | {key.patterns[0]: x}) for x in values]
    except NoAnswerError:
        raise UnsureError from None
    ends = np.quantile(draws, [0.025, 0.975])
    got = cell.terms[0, "exact"].get("interval", np.nan)
    allowed = 0.08 * np.ptp(ends) + 5 * tolerance
    trial.check(
        "The interval", got, ends, allowed, cell.warnings, ("resamples could not", "no intervals")
    )


def _loss(design, observed):
    function = design.function("process0", {})
    known = design.parameters() | {("x0",): design.fit.table.x0.to_numpy()}

    def loss(point):
        mean = function(known | dict(zip(design.fit.truth, point, strict=True)))
        return reference.negative_log_likelihood(design.fit.error, observed, mean)

    return loss


def check_fit(trial, cell, design, generator):
    """The estimates must be as likely as the best that a plain search finds."""
    loss = _loss(design, design.fit.table.response.to_numpy())
    point = np.array(list(cell.estimates.values()))
    _, least = reference.minimum(loss, np.array(list(design.fit.truth.values())), generator)
    if not np.isfinite(loss(point)):  # It may be outside the domain by a rounding error.
        point = point * (1 + 1e-12)
    trial.check("The log-likelihood", cell.log_likelihood, -loss(point), 1e-3)
    what = "The negative log-likelihood at the estimates"
    trial.check(what, max(loss(point), least), least, 0.01, cell.warnings, ILL_FITTED)
    is_at_edge = any(np.isinf(loss(point * (1 - step))) for step in 1e-4 * np.eye(len(point)))
    if is_at_edge and design.fit.error == "normal":
        trial.compared += 1
        if "domain" not in cell.warnings:
            trial.miss("An estimate is held by the formula's domain")


def check_interval_from_a_fit(trial, cell, design, generator):
    """A plain wild bootstrap shows how wide it should be, to within a factor of about two."""
    point = np.array(list(cell.estimates.values()))
    known = design.parameters() | {("x0",): design.fit.table.x0.to_numpy()}
    fitted = design.function("process0", {})(known | cell.estimates)
    residuals = design.fit.table.response.to_numpy() - fitted
    draws = []
    for _ in range(40):
        loss = _loss(design, fitted + residuals * generator.normal(size=len(fitted)))
        refit, _ = reference.minimum(loss, point, generator, starts=3)
        parameters = design.parameters() | dict(zip(design.fit.truth, refit, strict=True))
        try:
            draws.append(_transition(design, parameters))
        except NoAnswerError:
            raise UnsureError from None
    least = 0.7 * np.ptp(np.quantile(draws, [0.1, 0.9]))
    width = np.ptp(cell.terms[0, "exact"].get("interval", np.nan))
    causes = (*ILL_FITTED, "resamples could not", "no intervals")
    trial.check(
        "The interval's width", np.minimum(width, least), least, 1e-6, cell.warnings, causes
    )


def _variance_at(design, variation, mean):
    """The manual's closures."""
    along = design.curve[0]
    observed = variation.mean(along)
    variance = variation.covariance(along, along)
    family = design.inputs[along[0]]
    if family == "beta":
        return variance * min(mean / observed, (1 - mean) / (1 - observed)) ** 2
    if not design.state:
        return variance
    if family in ("poisson", "negbin"):
        return mean + (variance - observed) * (mean / observed) ** 2
    return variance * (mean / observed) ** 2


def check_curves(trial, cell, design):
    along, low, high = design.curve
    parameters = design.parameters()
    variation = design.variation(parameters)
    for method, got in cell.curves.items():

        def curve(mean, method=method):
            moved = variation.moved(along, mean, _variance_at(design, variation, mean))
            try:
                return regional(design, parameters, moved, method)
            except (NoAnswerError, UnsureError):
                return np.nan

        every = 1 if method == "mean-field" else 10
        grid = np.linspace(low, high, 101)[::every]
        values = np.array(list(map(curve, grid)))
        tolerance = 3 * TOLERANCE * np.nanmax(abs(values), initial=1e-6)
        causes = (*NOT_CONVERGED, "too narrow to be found", "curve is undefined")
        what = f"The {method} curve"
        trial.check(what, got["values"][::every], values, tolerance, cell.warnings, causes)
        if method == "quadratic":  # At a kink it has spikes and steps of no interest.
            continue
        if method == "mean-field":
            grid = np.linspace(low, high, 1501)
            values = np.array(list(map(curve, grid)))
        highest = np.nanmax([*values, got["peak"]])
        trial.check(f"{what}'s peak", got["peak"], highest, 3 * tolerance, cell.warnings, causes)
        step = 1e-7 * (high - low)  # The peak may be at a step.
        there = np.array([curve(got["optimum"] + side * step) for side in (-1, 0, 1)])
        nearest = there[np.argmin(np.nan_to_num(abs(there - got["peak"]), nan=np.inf))]
        trial.check(
            f"{what} at its optimum", got["peak"], nearest, tolerance, cell.warnings, causes
        )
        clear = np.where(abs(values) > tolerance, values, np.nan)
        for root in reference.roots(curve, grid, clear, 1e-3 * tolerance):
            trial.compared += 1
            if not np.any(abs(got["zeros"] - root) <= grid[1] - grid[0]):
                trial.miss(f"{what} lacks its zero at {root:g}", cell.warnings, causes)
        for zero in got["zeros"]:
            sides = np.array([curve(zero + side * step) for side in (-1, 1)])
            gap = 0 if sides.prod() < 0 else abs(sides).min()
            trial.check(f"{what} at a zero", 0, gap, tolerance, cell.warnings, causes)
