"""Monitoring surveys whose patches are not lognormal, or are not taken to be.

Nothing here comes from the package. The curve and the numbers are as in ``monitoring.py``.
"""

from functools import partial

import numpy as np
from designs import SCORES, WEIGHTS, Design, lognormal, study
from monitoring import (
    AREAS,
    COUNTS,
    CURVE,
    STRATUM_MEANS,
    crossed,
    densities,
    effects,
    revisited,
    saturating,
    transition,
)
from scipy import special, stats

OCCUPIED = 0.65
SPREADS = np.array([0.3, 0.6, 1.2])


def occupied(generator, table, *columns):
    units = table.groupby(list(columns)).ngroup().to_numpy()
    return (generator.random(units.max() + 1) < OCCUPIED)[units]


def empty_over_years(generator, sites=30, years=5, rows=3, keep=1.0):
    table = crossed(site=sites, year=years, row=rows)
    each = partial(effects, generator, table)
    density = 6 * each(0.5, "site") * each(0.6, "year") * each(0.4, "site", "year")
    table["N"] = generator.poisson(density * occupied(generator, table, "site"))
    visits = generator.random(sites * years) < keep
    return {"survey": table[visits[table.site * years + table.year]]}


def empty_in_strata(generator):
    table = crossed(habitat=3, site=15, row=3)
    density = STRATUM_MEANS[table.habitat] * effects(generator, table, 0.5, "habitat", "site")
    density *= occupied(generator, table, "habitat", "site")
    return {"survey": table.assign(N=generator.poisson(density))}


def empty_with_gears(generator):
    table = crossed(site=30, row=4)
    is_second = np.where(table.site < 24, table.site >= 12, table.row >= 2)
    density = 6 * effects(generator, table, 0.5, "site") * occupied(generator, table, "site")
    counts = generator.poisson(density * np.where(is_second, 0.4, 1))
    return {"survey": table.assign(gear=np.where(is_second, "B", "A"), N=counts)}


def with_empty(means, shares, variance):
    each = saturating(densities(np.array(means)[:, None], variance)) @ WEIGHTS
    return OCCUPIED * each @ shares - saturating(OCCUPIED * np.dot(means, shares))


def gamma_biomass(generator):
    table = crossed(site=30, year=5, row=3)
    patches = generator.gamma(2, 2, 30)[table.site] * effects(generator, table, 0.3, "year")
    return {"survey": table.assign(N=patches * generator.lognormal(-0.02, 0.2, len(table)))}


def gamma_truth():
    return stats.gamma(2, scale=2).expect(saturating) - saturating(4)


def poor_and_rich(generator):
    table = crossed(site=30, year=5, row=3)
    patches = np.where(generator.random(30) < OCCUPIED, 6, 0.2)[table.site]
    patches = patches * effects(generator, table, 0.3, "year")
    return {"survey": table.assign(N=patches * generator.lognormal(-0.02, 0.2, len(table)))}


def bare_and_covered(generator):
    table = crossed(site=30, plot=4)
    shares = special.expit(generator.normal(-0.5, 0.5, len(table)))
    shares *= occupied(generator, table, "site")
    return {"survey": table.assign(hits=generator.binomial(20, shares))}


def covered_truth():
    share = special.expit(-0.5 + 0.5 * SCORES)
    mean = OCCUPIED * share @ WEIGHTS
    return OCCUPIED * share / (0.2 + share) @ WEIGHTS - mean / (0.2 + mean)


def generations(generator, sites, years):
    """Densities and counts (year, site), where each year's count sets the next year's density."""
    true, counts = [], [np.full(sites, 30)]
    for _ in range(years + 20):
        noise = lognormal(generator, 0.3**2, 1) * lognormal(generator, 0.4**2, sites)
        true.append(beverton_holt(counts[-1]) * noise)
        counts.append(generator.poisson(true[-1]))
    return np.array(true[-years:]), np.array(counts[-years:])


def beverton_holt(density):
    return 2.3 * density / (1 + 0.03 * density)


def successive_years(generator):
    counts = generations(generator, 8, 27)[1]
    table = crossed(year=26, site=8)
    return {"survey": table.assign(N=counts[:-1].ravel(), later=counts[1:].ravel())}


def successive_truth():
    """By brute force, over many runs that are each as long as a survey."""
    generator = np.random.default_rng(0)
    true = np.vstack([generations(generator, 300, 27)[0] for _ in range(200)])
    relative = true / true.mean(axis=1, keepdims=True)
    return beverton_holt(true.mean() * relative).mean() - beverton_holt(true.mean())


def counted_years(generator, sites=12, years=12):
    """True densities (year, site), which do not depend on what was counted."""
    true = [np.full(sites, 1 / 0.15)]
    for _ in range(years + 20):
        true.append(2 * true[-1] / (1 + 0.15 * true[-1]) * lognormal(generator, 0.4**2, sites))
    return np.array(true[-years:])


def counted_predictor(generator):
    counts = generator.poisson(counted_years(generator))
    return {"survey": crossed(year=12, site=12).assign(N=counts.ravel())}


def counted_truth():
    true = counted_years(np.random.default_rng(0), 200_000, 1)
    return np.mean(2 * true / (1 + 0.15 * true)) - 2 * true.mean() / (1 + 0.15 * true.mean())


def clumped_biomass(generator):
    """Each value is a Poisson number of exponential clumps: a Tweedie amount of power 1.5."""
    table = crossed(site=25, row=4)
    root = np.sqrt(10 * effects(generator, table, 0.8, "site"))
    clumps = generator.poisson(root / 3)
    return {"survey": table.assign(N=generator.gamma(clumps, 3 * root))}


def uneven_strata(generator):
    table = crossed(habitat=3, site=10, row=3)
    logs = generator.normal(size=(3, 10))[table.habitat, table.site] * SPREADS[table.habitat]
    density = STRATUM_MEANS[table.habitat] * np.exp(logs - SPREADS[table.habitat] ** 2 / 2)
    return {"survey": table.assign(N=density * lognormal(generator, 0.2**2, len(table)))}


def uneven_truth():
    each = [saturating(densities(m, s**2)) for m, s in zip(STRATUM_MEANS, SPREADS, strict=True)]
    return np.array(each) @ WEIGHTS @ AREAS - saturating(np.dot(STRATUM_MEANS, AREAS))


def successive(error):
    """A study like the manual's at Portal, which fits each count to the one before."""
    return (
        'data.survey.next = { along = "year", within = "site" }\ndata.survey.units = "year"\n'
        '[[fit]]\ndata = "survey"\nresponse = "next N"\nerror = "negbin"\n'
        f'formulas.own = "R*N/(1 + a*N)"\n{error}\n' + study(YEARS, "R*N/(1 + a*N)")
    )


YEARS, EMPIRICAL = f'{COUNTS}; occasion = "year"', 'distribution = "empirical"'
BIOMASS = 'columns.N = "N"; nest = "site"; acts_at = "site"; occasion = "year"'
STRATA = f'{COUNTS}; strata = "habitat"; areas = {{ 0 = 0.7, 1 = 0.2, 2 = 0.1 }}'
SPATIAL, TOTAL = with_empty([6], [1], 0.41), with_empty([6], [1], 0.77)
SHAPES = [
    Design(
        "S1. 30 sites × 5 years, and 35% are empty", study(YEARS, CURVE), empty_over_years, SPATIAL
    ),
    Design(
        "S1. Its total transition",
        study(YEARS, CURVE),
        empty_over_years,
        TOTAL,
        quantity="total_transition",
    ),
    Design(
        "S2. As S1, 16 sites × 20 years × 1, 40% missed, empirical",
        study(f"{YEARS}; {EMPIRICAL}", CURVE),
        partial(empty_over_years, sites=16, years=20, rows=1, keep=0.6),
        SPATIAL,
    ),
    Design(
        "S3. As M1, empirical", study(f"{YEARS}; {EMPIRICAL}", CURVE), revisited, transition(0.52)
    ),
    Design(
        "S4. 3 strata × 15 sites, and 35% are empty, empirical",
        study(f"{STRATA}; {EMPIRICAL}", CURVE),
        empty_in_strata,
        with_empty(STRATUM_MEANS, AREAS, 0.25),
    ),
    Design(
        "S5. As M4, and 35% are empty, empirical",
        study(f'{COUNTS}; adjust = "gear"; {EMPIRICAL}', CURVE),
        empty_with_gears,
        with_empty([6], [1], 0.25),
    ),
    Design(
        "S6. Gamma biomass in 30 sites × 5 years, as gamma",
        study(f'{BIOMASS}; distribution = "gamma"', CURVE),
        gamma_biomass,
        gamma_truth(),
    ),
    Design(
        "S7. A fit and a survey in one table, 8 sites × 26 years, empirical",
        'data.survey.units = "year"\n[[fit]]\ndata = "survey"\nresponse = "later"\n'
        'error = "negbin"\nformulas.own = "R*N/(1 + a*N)"\n'
        + study(f"{YEARS}; {EMPIRICAL}", "R*N/(1 + a*N)"),
        successive_years,
        successive_truth(),
    ),
    Design(
        "S10. A counted predictor, 12 sites × 12 years, calibrated",
        successive('calibrate = { variable = "N", error = "poisson" }'),
        counted_predictor,
        counted_truth(),
    ),
    Design(
        "S11. Biomass in 25 sites × 4, with 40% zeros, as Tweedie",
        study('columns.N = "N"; nest = "site"; error = "tweedie"', CURVE),
        clumped_biomass,
        saturating(densities(10, 0.64)) @ WEIGHTS - saturating(10),
    ),
    Design(
        "S12. As M3, with biomass whose log s.d. differs fourfold among strata",
        study(
            'columns.N = "N"; nest = "site"; acts_at = "site"; transform = "log"; '
            'strata = "habitat"; areas = { 0 = 0.7, 1 = 0.2, 2 = 0.1 }',
            CURVE,
        ),
        uneven_strata,
        uneven_truth(),
    ),
]
MISSHAPEN = [
    Design(
        "S1 as lognormal",
        study(f'{YEARS}; distribution = "lognormal"', CURVE),
        empty_over_years,
        SPATIAL,
        mend=EMPIRICAL,
    ),
    Design(
        "S8. Poor and rich sites over years, as gamma",
        study(f'{BIOMASS}; distribution = "gamma"', CURVE),
        poor_and_rich,
        OCCUPIED * saturating(6) + 0.35 * saturating(0.2) - saturating(3.97),
        mend=EMPIRICAL,
    ),
    Design(
        "S9. Cover, where 35% of the sites are bare",
        study(
            'columns.P = "hits"; nest = "site/plot"; error = "binomial"; trials = 20', "P/(0.2 + P)"
        ),
        bare_and_covered,
        covered_truth(),
        mend=EMPIRICAL,
    ),
]
