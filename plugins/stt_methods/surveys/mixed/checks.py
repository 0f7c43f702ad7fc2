"""What must be said about a fitted mixed model."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from stt_core import Check
from stt_core.toolkit import Array, Codes, count_advice, nest_codes, noise_share, spell
from stt_methods.surveys.mixed.survey import MixedSurvey, Placed, Variable, finest_term
from stt_methods.surveys.mixed.terms import Term, count_units

SPARSE = 0.7
"""The share of empty units above which Laplace's approximation is poor."""

# A product of two log s.d.s. Intervals hold at 0.6, and are too narrow at 1.4.
_PATCHY = 0.9


def explanations(survey: MixedSurvey, point: Array) -> Iterator[str]:
    """Say what is normal, but needs a word."""
    variances = np.diagonal(survey.covariances(point[None])[0], 0, 1, 2).T
    for variable, placed, own in zip(survey.variables, survey.placed, variances, strict=True):
        each = zip(survey.terms, own, strict=True)
        zeros = {t.name: 0.0 for t, variance in each if t.name in placed.terms and not variance}
        finest = finest_term(survey.terms, placed).name
        is_whole = variable.size is None and finest != "residual"
        yield from explained(variable.name, variable.values, zeros, finest if is_whole else None)


def explained(
    name: str, values: Array, zeros: Mapping[str, float], measured_at: str | None
) -> Iterator[str]:
    """Explain one variable's gaps, its components of 0, and its being measured on whole units.

    ``zeros`` has what ANOVA gives for each, if that is below 0.
    """
    if (measured := np.count_nonzero(~np.isnan(values))) < len(values):
        yield f"{name} was measured on {measured} of {len(values)} rows."
    for level, raw in zeros.items():
        yield (
            f"The {level} component of {name} is 0: those units differ no more than the other "
            "variation would make them. That is a normal result"
            + (f" (unconstrained, ANOVA gives {raw:.4g})." if raw < 0 else ".")
        )
    if measured_at:
        yield (
            f"{name} has one value for each {measured_at}, so that level's component includes any "
            "sampling error, and the levels below it are 0."
        )


def warnings_about(survey: MixedSurvey) -> Iterator[str]:
    """Say what should be checked."""
    for term in survey.terms:
        if count_units(term.codes) == 2:
            yield (
                Check.failed(
                    "Units",
                    f"With only two {term.name} units, their variance is hardly known, and its "
                    "interval rests on the prior. To speak of one of them, put that column in "
                    "adjust.",
                )
            )
    for variable, placed in zip(survey.variables, survey.placed, strict=True):
        if variable.error:
            yield from _about_counts(variable, placed, finest_term(survey.terms, placed))
        elif not variable.link and (share := noise_share(variable.values[placed.rows])):
            yield (
                Check.failed(
                    "Counts",
                    f"{variable.name} looks like small counts, and counting noise could be "
                    f"{share:.0%} of their variance. Unless each row is a full census of a patch, "
                    f"{count_advice()}.",
                    input=variable.name,
                )
            )


def _about_counts(variable: Variable, placed: Placed, finest: Term) -> Iterator[str]:
    assert variable.size is not None
    rows = placed.rows
    counts, units = variable.values[rows], np.unique(finest.codes[rows], return_inverse=True)[1]
    if (empty := np.mean(np.bincount(units, counts) == 0)) > SPARSE:
        yield sparse_words(variable.name, finest.name, empty)
    covariates = [one.values[rows] for one in placed.covariates]
    yield from dispersion(
        variable.name, finest.name, variable.error, counts, variable.size[rows], units, covariates
    )


def sparse_words(name: str, unit: str, empty: float) -> str:
    """Word the warning for counts of which this share of the units have none."""
    return Check.failed(
        "Counts",
        f"{empty:.0%} of the {unit} units have no {name} at all. With counts so sparse the "
        "variances can be far off, and their intervals too. Pool rows into larger units, or "
        "sample more in each.",
    )


def dispersion(
    name: str,
    unit: str,
    error: str | None,
    counts: Array,
    size: Array,
    units: Codes,
    covariates: Sequence[Array] = (),
) -> Iterator[str]:
    """Warn if the counts within units vary more than their error allows, or cannot show that."""
    from scipy.special import chdtrc

    if error == "negbin":
        if units.max() + 1 == len(counts):
            yield (
                Check.failed(
                    "Counts",
                    f"With one row for each {unit}, the clumping of {name} among rows can hardly "
                    f"be told from its {unit} variance. Use poisson errors.",
                )
            )
        return
    # Pearson's statistic, among rows that have the same expected rate.
    for covariate in covariates:
        units = nest_codes(units, np.unique(covariate, return_inverse=True)[1])
    rates = (np.bincount(units, counts) / np.bincount(units, size))[units]
    variance = rates * size * (1 - rates if error == "binomial" else 1)
    usable = variance > 0
    pearson = np.sum((counts - rates * size)[usable] ** 2 / variance[usable])
    df = usable.sum() - count_units(units[usable])
    if df and pearson > 1.2 * df and chdtrc(df, pearson) < 0.005:
        kind, mend = "Poisson", f"Use {spell('error', 'negbin')}; or, if each row is a patch,"
        if error == "binomial":
            kind, mend = "binomial", "To give each row an effect of its own, use"
        yield (
            Check.failed(
                "Counts",
                f"Within a {unit}, the counts of {name} vary {pearson / df:.1f} times as much as "
                f"{kind} errors allow, which inflates its variance. {mend} "
                f"{spell('acts_at', 'residual')}.",
            )
        )


def mean_misfit(observed: Array, expected: Array, clusterings: Sequence[Codes]) -> float | None:
    """Give the fitted mean over the rows' own mean, if the two cannot both be right.

    The own mean needs no assumption about the distribution, so the two should differ by less than
    its cluster-robust standard error allows (a conservative form of Hausman's 1978 test).
    """
    from scipy.special import stdtrit

    if observed.min() < 0 or not expected.min() > 0:
        return None
    share, variance, df = observed.sum() / expected.sum(), 0.0, len(observed)
    for codes in clusterings:
        totals = np.bincount(np.unique(codes, return_inverse=True)[1], observed - share * expected)
        if len(totals) > 1:
            variance += totals @ totals * len(totals) / (len(totals) - 1) / expected.sum() ** 2
            df = min(df, len(totals) - 1)
    return 1 / share if abs(share - 1) > max(stdtrit(df, 0.975) * variance**0.5, 0.1) else None


def misfit_words(name: str, ratio: float) -> str:
    """Word what ``mean_misfit`` found."""
    return (
        f"The fitted distribution of {name} has {ratio:.2f} times the mean of the values "
        "themselves, so it does not describe them."
    )


def crossing(
    name: str, values: Array, outer: str, inner: str, parents: Codes, units: Codes, labels: Codes
) -> Iterator[str]:
    """Warn if units with the same label are alike in different parents, by a two-way ANOVA.

    It is made on the ranks of the units' means, which suits any scale (Conover & Iman 1981).
    """
    from scipy.special import fdtrc

    known = ~np.isnan(values)
    sizes = np.bincount(units, known)
    if labels.max() + 1 > len(sizes) / 2:
        return
    first = np.zeros(len(sizes), np.intp)
    first[units] = np.arange(len(units))
    means = np.bincount(units, np.where(known, values, 0))[sizes > 0] / sizes[sizes > 0]
    parents, labels, ordered = parents[first[sizes > 0]], labels[first[sizes > 0]], np.sort(means)
    ranks = np.searchsorted(ordered, means) + np.searchsorted(ordered, means, "right")
    siblings, namesakes = np.bincount(parents), np.bincount(labels)
    gaps = ranks - np.bincount(parents, ranks)[parents] / siblings[parents]
    among = np.sum(np.bincount(labels, gaps) ** 2 / np.maximum(namesakes, 1))
    df = int(np.count_nonzero(namesakes)) - 1
    left = len(gaps) - int(np.count_nonzero(siblings)) - df
    if df < 1 or left < 1 or not among:
        return
    ratio = among / df / (max(float(gaps @ gaps - among), 1e-300) / left)
    if ratio > 1.5 and fdtrc(df, left, ratio) < 0.005:
        yield (
            Check.failed(
                "Units",
                f"{name} is alike wherever the {inner} label is the same, in whichever {outer}. So "
                "the two are crossed, and a nest gives the wrong variance and intervals. Take the "
                "one that is a time out of nest, and give it as occasion, as in occasion = "
                f'"{inner}". A treatment or a gear goes in adjust.',
            )
        )


def patchy_pairs(log_variances: Mapping[str, float]) -> Iterator[str]:
    """Warn of the one kind of design whose intervals are known to cover too seldom."""
    patchy = sorted(log_variances, key=lambda name: -log_variances[name])[:2]
    if len(patchy) == 2 and np.sqrt(np.prod([log_variances[name] for name in patchy])) > _PATCHY:
        yield (
            Check.failed(
                "Distribution",
                f"{' and '.join(sorted(patchy))} are very patchy, so their covariance rests on the "
                "rare patches that are rich in both. In simulations of such surveys, 95% intervals "
                "covered about 91%, and most misses were too low. Check yours with stt plan, and "
                "raise level to suit.",
            )
        )
