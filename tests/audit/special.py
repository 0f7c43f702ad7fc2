"""Small families, each built around one kind of fault that the general designs do not reach."""

import numpy as np
import pandas as pd

import stt_core as stt
from audit import comparing, reference
from audit.reference import Law, Variation
from audit.scoring import RefusedError
from audit.writing import AWKWARD_TITLES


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


def averaged_threshold(generator, trial):
    """The average of a step is a distribution function, so its zero is at a quantile."""
    trial.traits.add("zero of an averaged step")
    family = str(generator.choice(["normal", "uniform"]))
    threshold = round(generator.uniform(80, 250), 1)
    loss = round(generator.uniform(0.1, 0.9), 2)
    variance = round(generator.uniform(100, 2500))
    document = {
        "format": 1,
        "model": {"formula": f"step(W - {threshold}) - {loss}"},
        "variation": [{"means": {"W": 100}, "variances": {"W": variance}, "distribution": family}],
        "curve": {"along": "W", "range": [1, 400]},
    }
    zeros = trial.run(document, {})["curve"].zero.values[-1]
    expected = threshold + reference.distribution(Law(family, 0, variance)).ppf(loss)
    if np.isfinite(zeros).sum() == 1:
        trial.check("The zero", np.nanmax(zeros), expected, 1e-3 * 400)
    else:
        trial.miss(f"The zeros are {zeros}, not {expected:g}")


def hockey_stick(generator, trial):
    """With the break on a design point, each side has its own information, in closed form."""
    trial.traits.add("standard errors at a kink")
    levels = np.linspace(5, 60, generator.integers(5, 10)).round()
    stock = np.repeat(levels, 4)
    bend = generator.choice(levels[2:-2])
    # A surplus at one level makes it likely that the best break is exactly there.
    mean = generator.uniform(1, 4) * np.minimum(stock, bend) * np.where(stock == bend, 1.15, 1)
    table = pd.DataFrame({"S": stock, "y": generator.poisson(mean)})
    fit = {"response": "y", "error": "poisson"}
    document = {"format": 1, "model": {"formula": "a*min(S, b)"}, "fit": fit}
    result = trial.run(document, {"trials": table})["fit"]
    slope, bend = result.estimate.sel(parameter=["a", "b"]).values
    errors = []
    for is_flat in (stock > bend * (1 - 1e-6), stock > bend * (1 + 1e-6)):
        total = table.y.sum()
        cross = is_flat.sum()
        information = [[total / slope**2, cross], [cross, table.y[is_flat].sum() / bend**2]]
        errors.append(np.linalg.inv(information)[0, 0] ** 0.5)
    got = result.std_error.sel(parameter="a").item()
    warned = result.attrs["warnings"]
    trial.check("The error", got, max(errors), 0.02 * max(errors), warned, ["a is on a kink"])


def exchangeable_limits(generator, trial):
    """Two limits can change places, and so the lower may come out as the upper."""
    trial.traits.add("mirror images")
    low = generator.uniform(5, 12)
    high = generator.uniform(32, 40)
    heat = np.repeat(np.linspace(13, 31, 7), 3)
    rate = 0.01 * (heat - low) * (high - heat) + generator.normal(0, 0.03, len(heat))
    fit = {"response": "y"}
    has_starts = generator.random() < 0.5
    if has_starts:
        fit["start"] = {"q": 0.02, "T0": 8, "Tm": 35}
    document = {"format": 1, "model": {"formula": "q*(T - T0)*(Tm - T)"}, "fit": fit}
    result = trial.run(document, {"trials": pd.DataFrame({"T": heat, "y": rate})})["fit"]
    expected = np.sort(np.roots(np.polyfit(heat, rate, 2)))
    got = result.estimate.sel(parameter=["T0", "Tm"]).values
    causes = [] if has_starts else ["Another solution"]
    trial.check("A limit", got, expected, 1e-3, result.attrs["warnings"], causes)
