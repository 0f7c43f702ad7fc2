"""How often any test could notice the undeclared blocks of design M12. Prints Markdown.

The likelihood ratio of the true model to that with no blocks is the most powerful test (Neyman &
Pearson 1933). It knows every parameter, so no check of residuals can do as well.
"""

import numpy as np
from monitoring import eaten
from scipy.special import logsumexp
from speed import header, row

DENSITIES = np.repeat(2 ** np.arange(1, 7), 3)


def chances(scores):
    """The chance of being eaten at each density, in blocks with these two normal scores."""
    a, h = 0.4 * np.exp(0.3 * scores[0]), 0.12 * np.exp(0.3 * scores[1])
    return (eaten(a[..., None], h[..., None], DENSITIES) / DENSITIES).clip(1e-9, 1 - 1e-9)


def log_ratios(counts):
    def log_likelihood(chance):
        return counts @ np.log(chance).T + (DENSITIES - counts) @ np.log1p(-chance).T

    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    blocks = log_likelihood(chances(np.reshape(np.meshgrid(nodes, nodes), (2, -1))))
    mixed = logsumexp(blocks, axis=-1, b=np.outer(weights, weights).ravel() / weights.sum() ** 2)
    return (mixed - log_likelihood(chances(np.zeros(2)))).sum(axis=1)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    healthy, blocked = (
        log_ratios(generator.binomial(DENSITIES, chances(generator.normal(0, sd, (2, 10_000, 5)))))
        for sd in (0, 1)
    )
    header("False warnings", "Most that can be noticed")
    for level in (0.05, 0.1):
        row(f"{level:.0%}", f"{np.mean(blocked > np.quantile(healthy, 1 - level)):.0%}")
