"""Sources, under the names that a methods paragraph cites them by."""

from collections.abc import Mapping


def bibliography(text: str) -> dict[str, str]:
    """Read a list of references from text.

    Args:
        text: Entries written as ``Name 1987: the full reference``, each starting on a new line. An
            entry's further lines are indented by four spaces.

    Returns:
        Each full reference, under its short name.
    """
    references = {}
    for line in text.replace("\n    ", " ").splitlines():
        short_name, reference = line.split(": ", 1)
        references[short_name] = reference
    return references


def cited_in(text: str, references: Mapping[str, str]) -> list[str]:
    """Find the sources that a text cites.

    Args:
        text: Sentences that cite sources by their short names, such as ``Efron 1987``.
        references: The full references, under their short names.

    Returns:
        The full reference of each source that is cited, in the order of ``references``.
    """
    return [reference for short_name, reference in references.items() if short_name in text]


REFERENCES = bibliography(
    """\
Chao 1987: Chao, A. (1987). Estimating the population size for capture-recapture data with unequal
    catchability. Biometrics 43: 783-791.
Chesson et al. 2005: Chesson, P., Donahue, M. J., Melbourne, B. A. & Sears, A. L. W. (2005). Scale
    transition theory for understanding mechanisms in metacommunities. In Holyoak, Leibold & Holt
    (eds), Metacommunities, 279-306.
Efron 1987: Efron, B. (1987). Better bootstrap confidence intervals. Journal of the American
    Statistical Association 82: 171-185.
Hesterberg 2015: Hesterberg, T. C. (2015). What teachers should know about the bootstrap. The
    American Statistician 69: 371-386.
Kitagawa 1996: Kitagawa, G. (1996). Monte Carlo filter and smoother for non-Gaussian nonlinear state
    space models. Journal of Computational and Graphical Statistics 5: 1-25.
Nelsen 2006: Nelsen, R. B. (2006). An Introduction to Copulas, 2nd edition. Springer.
Owen 2007: Owen, A. B. (2007). The pigeonhole bootstrap. Annals of Applied Statistics 1: 386-411.
Sobol 1967: Sobol, I. M. (1967). On the distribution of points in a cube and the approximate
    evaluation of integrals. USSR Computational Mathematics and Mathematical Physics 7(4):
    86-112."""
)
