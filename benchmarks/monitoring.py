"""Surveys as monitoring programmes run them: over years, in strata, of cover, and of two species.

Nothing here comes from the package. Unless a design says otherwise, F(N) = N/(1 + 0.2·N), N has
mean 4, and rows are Poisson counts. The numbers are standard deviations on the log or logit scale.
"""

from functools import partial

import numpy as np
import pandas as pd
from designs import SCORES, WEIGHTS, Design, lognormal, study, true_transition
from scipy import optimize, special, stats

CURVE, PREDATION = "N/(1 + 0.2*N)", "R*C/(1 + 0.2*R)"


def saturating(density):
    return density / (1 + 0.2 * density)


def densities(mean, variance):
    return mean * np.exp(np.sqrt(variance) * SCORES - variance / 2)


def transition(variance):
    return saturating(densities(4, variance)) @ WEIGHTS - saturating(4)


def crossed(**counts):
    """Every combination of these labels."""
    return pd.MultiIndex.from_product(map(range, counts.values()), names=counts).to_frame(False)


def effects(generator, table, sd, *columns):
    units = table.groupby(list(columns)).ngroup().to_numpy()
    return lognormal(generator, sd**2, units.max() + 1)[units]


def revisited(generator, sites=20, years=5, rows=3, keep=1.0):
    table = crossed(site=sites, year=years, row=rows)
    each = partial(effects, generator, table)
    table["N"] = generator.poisson(
        4 * each(0.6, "site") * each(0.6, "year") * each(0.4, "site", "year")
    )
    visits = generator.random(sites * years) < keep
    return {"survey": table[visits[table.site * years + table.year]]}


def ricker_equilibrium():
    pattern = densities(1, 0.52)
    return optimize.brentq(lambda N: 4 * pattern * np.exp(-0.2 * N * pattern) @ WEIGHTS - 1, 1, 50)


def biomass(generator):
    table = crossed(site=12, plot=4, year=5)
    each = partial(effects, generator, table)
    lasting = 4 * each(0.5, "site") * each(0.4, "site", "plot")
    passing = each(0.5, "year") * each(0.3, "site", "year") * each(0.3, "site", "plot", "year")
    return {"survey": table.assign(N=lasting * passing)}


AREAS, STRATUM_MEANS = np.array([0.7, 0.2, 0.1]), np.array([1.5, 5, 15])


def stratified(generator):
    table = crossed(habitat=3, site=10, row=3)
    density = STRATUM_MEANS[table.habitat] * effects(generator, table, 0.5, "habitat", "site")
    return {"survey": table.assign(N=generator.poisson(density))}


def stratified_truth():
    each = saturating(densities(STRATUM_MEANS[:, None], 0.25)) @ WEIGHTS
    return AREAS @ each - saturating(AREAS @ STRATUM_MEANS)


def two_gears(generator):
    table = crossed(site=30, row=4)
    is_second = np.where(table.site < 24, table.site >= 12, table.row >= 2)
    caught = 4 * effects(generator, table, 0.5, "site") * np.where(is_second, 0.4, 1)
    return {"survey": table.assign(gear=np.where(is_second, "B", "A"), N=generator.poisson(caught))}


def cover(generator):
    table = crossed(site=15, plot=6)
    logits = -2 + generator.normal(0, 1, 15)[table.site] + generator.normal(0, 0.8, len(table))
    return {"survey": table.assign(hits=generator.binomial(20, special.expit(logits)))}


def cover_truth():
    share = special.expit(-2 + np.sqrt(1.64) * SCORES)
    return share / (0.2 + share) @ WEIGHTS - share @ WEIGHTS / (0.2 + share @ WEIGHTS)


def pair_of(generator, sd, correlation, count):
    covariance = sd**2 * np.array([[1, correlation], [correlation, 1]])
    return np.exp(generator.multivariate_normal([-(sd**2) / 2] * 2, covariance, count))


def predator_and_prey(generator, sites, plots, rows, by_site, by_plot):
    table = crossed(site=sites, plot=plots, row=rows)
    density = [6, 1.5] * pair_of(generator, *by_site, sites)[table.site]
    density *= pair_of(generator, *by_plot, sites * plots)[table.site * plots + table["plot"]]
    table[["R", "C"]] = generator.poisson(density)
    return {"survey": table}


def predation(variance, covariance):
    """Weighting by C moves the mean of log R by their covariance."""
    return 1.5 * saturating(densities(6 * np.exp(covariance), variance)) @ WEIGHTS


def with_temperature(generator):
    table = crossed(site=25, row=3)
    scores = generator.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 25)[table.site]
    counts = generator.poisson(4 * np.exp(0.8 * scores[:, 0] - 0.32))
    return {"survey": table.assign(N=counts, T=generator.normal(15 + 2 * scores[:, 1], 1))}


def temperature_truth():
    moved = densities(4 * np.exp(0.2 * 0.96), 0.64)
    return np.exp(0.08) * (saturating(moved) - saturating(densities(4, 0.64))) @ WEIGHTS


def sparse(generator):
    table = crossed(site=20, plot=12)
    each = partial(effects, generator, table, 0.7)
    return {"survey": table.assign(N=generator.poisson(0.2 * each("site") * each("site", "plot")))}


def often_empty(generator):
    table = crossed(site=30, row=4)
    density = 6 * effects(generator, table, 0.5, "site") * (generator.random(30) > 0.35)[table.site]
    return {"survey": table.assign(N=generator.poisson(density))}


def eaten(a, h, N):
    return a * N / (1 + a * h * N)


def feeding_trials(generator, a, h, repeats):
    table = crossed(block=len(a), level=6, repeat=repeats)
    table["N"] = 2 ** (1 + table.pop("level"))
    chance = eaten(a[table.block], h[table.block], table.N) / table.N
    return table.assign(eaten=generator.binomial(table.N, chance.clip(0, 1)))


def blocked_trials(generator):
    a, h = np.array([[0.4], [0.12]]) * generator.lognormal(0, 0.3, (2, 5))
    return {"survey": feeding_trials(generator, a, h, 3)}


def blocks_truth():
    """The transition of the blocks' average curve."""
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    a, h = 0.4 * np.exp(0.3 * scores)[:, None], 0.12 * np.exp(0.3 * scores)
    each = eaten(a[..., None], h[..., None], densities(15, np.log(1.64))) @ WEIGHTS - eaten(
        a, h, 15
    )
    return weights @ each @ weights / weights.sum() ** 2


def estimated_rates(generator):
    """Each site's attack rate and its standard error, from the curvature of its likelihood."""
    rates = 0.3 * generator.lognormal(0, 0.4, 15)
    table, found = feeding_trials(generator, rates, np.full(15, 0.12), 1), []
    for _, own in table.groupby("block"):
        N, count = own.N.to_numpy(), own.eaten.to_numpy()

        def loss(a, N=N, count=count):
            return -stats.binom.logpmf(count, N, eaten(a, 0.12, N) / N).sum()

        a = optimize.minimize_scalar(loss, bounds=(1e-3, 1.3)).x
        found.append([a, 1e-4 / np.sqrt(loss(a + 1e-4) + loss(a - 1e-4) - 2 * loss(a))])
    return {"survey": pd.DataFrame(found, columns=["estimate", "std_error"])}


def rates_truth():
    mean = 0.3 * np.exp(0.08)
    return eaten(densities(mean, 0.16), 0.12, 15) @ WEIGHTS - eaten(mean, 0.12, 15)


COUNTS = 'columns.N = "N"; error = "poisson"; nest = "site"'
YEARS = study(f'{COUNTS}; occasion = "year"', CURVE)
RICKER = study(f'{COUNTS}; occasion = "year"', "4*N*exp(-0.2*N)").replace(
    "[[variation]]", 'time = "discrete"\nstate = "N"\n[dynamics]\n[[variation]]'
)
BOTH = 'columns = { R = "R", C = "C" }; error = "poisson"'
MONITORING = [
    Design("M1. 20 sites × 5 years × 3 counts", YEARS, revisited, transition(0.52), 1.66),
    Design(
        "M1. Its total transition",
        YEARS,
        revisited,
        transition(0.88),
        3.0,
        quantity="total_transition",
    ),
    Design(
        "M1. Its equilibrium", RICKER, revisited, ricker_equilibrium(), 0.19, quantity="density"
    ),
    Design(
        "M2. Biomass in 12 sites × 4 plots × 5 years",
        study(
            'columns.N = "N"; nest = "site/plot"; acts_at = "plot"; occasion = "year"; '
            'transform = "log"',
            CURVE,
        ),
        biomass,
        transition(0.5),
        1.68,
    ),
    Design(
        "M3. 3 strata × 10 sites × 3 counts",
        study(f'{COUNTS}; strata = "habitat"; areas = {{ 0 = 0.7, 1 = 0.2, 2 = 0.1 }}', CURVE),
        stratified,
        stratified_truth(),
        0.89,
    ),
    Design(
        "M4. 30 sites and two gears",
        study(f'{COUNTS}; adjust = "gear"', CURVE),
        two_gears,
        transition(0.25),
        1.79,
    ),
    Design(
        "M5. Cover in 15 sites × 6 plots",
        study(
            'columns.P = "hits"; nest = "site/plot"; error = "binomial"; trials = 20', "P/(0.2 + P)"
        ),
        cover,
        cover_truth(),
        0.80,
    ),
    Design(
        "M6. The Cov term of two counts, 15 sites × 4 plots × 2",
        study(f'{BOTH}; nest = "site/plot"', PREDATION),
        partial(
            predator_and_prey, sites=15, plots=4, rows=2, by_site=(0.6, 0.6), by_plot=(0.5, 0.3)
        ),
        predation(0.61, 0.291) - predation(0.61, 0),
        3.91,
        "total:Cov(R,C)",
    ),
    Design(
        "M7. Two very patchy counts, 30 sites × 4",
        study(f'{BOTH}; nest = "site"', PREDATION),
        partial(predator_and_prey, sites=30, plots=1, rows=4, by_site=(1.2, 0.7), by_plot=(0, 0)),
        predation(1.44, 1.008) - 1.5 * saturating(6),
        7.50,
    ),
    Design(
        "M8. The Cov term of counts and temperature, 25 sites × 3",
        study(
            'columns = { N = "N", T = "T" }; error.N = "poisson"; nest = "site"; acts_at = "site"',
            f"{CURVE}*exp(0.2*(T - 15))",
        ),
        with_temperature,
        temperature_truth(),
        2.01,
        "total:Cov(N,T)",
    ),
    Design(
        "M9. 20 sites × 12 plots × 1 count, mean 0.2",
        study('columns.N = "N"; error = "poisson"; nest = "site/plot"'),
        sparse,
        true_transition(0.98, mean=0.2),
        3.22,
    ),
    Design(
        "M10. 30 sites × 4 counts, and 35% are empty",
        study(COUNTS, CURVE),
        often_empty,
        0.65 * saturating(densities(6, 0.25)) @ WEIGHTS - saturating(3.9),
        0.69,
    ),
    Design(
        "M11. An attack rate that is estimated at each of 15 sites",
        study(
            'columns.a = "estimate"; se.a = "std_error"; transform = "log"', "a*15/(1 + 0.12*a*15)"
        ),
        estimated_rates,
        rates_truth(),
        3.77,
    ),
    Design(
        "As M1, with 40% of the visits missed",
        YEARS,
        partial(revisited, keep=0.6),
        transition(0.52),
    ),
    Design(
        "As M1, 6 sites × 3 years × 1 count",
        YEARS,
        partial(revisited, sites=6, years=3, rows=1),
        transition(0.52),
    ),
]
MISDECLARED = [
    Design(
        "M12. Trials in blocks that are not declared",
        '[[fit]]\ndata = "survey"\nresponse = "eaten"\nerror = "binomial"\ntrials = "N"\n'
        'formulas.own = "a*N/(1 + a*h*N)"\nbounds.h = [0, inf]\n'
        '[[variation]]\nmeans.N = 15\nvariances.N = 144\ndistribution = "lognormal"\n',
        blocked_trials,
        blocks_truth(),
        mend='units = "block"',
    ),
    Design(
        "M1 as a nest",
        study('columns.N = "N"; error = "poisson"; nest = "site/year"', CURVE),
        revisited,
        transition(0.52),
        mend='occasion = "year"',
    ),
]
