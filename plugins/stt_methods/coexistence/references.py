"""The sources of these methods."""

from stt_core.toolkit.formatting import bibliography

REFERENCES = bibliography(
    """\
Carroll et al. 2011: Carroll, I. T., Cardinale, B. J. & Nisbet, R. M. (2011). Niche and fitness
    differences relate the maintenance of diversity to ecosystem function. Ecology 92: 1157-1165.
Caswell 2001: Caswell, H. (2001). Matrix Population Models, 2nd edition. Sinauer.
Chesson 1994: Chesson, P. (1994). Multispecies competition in variable environments. Theoretical
    Population Biology 45: 227-276.
Ellner et al. 2019: Ellner, S. P., Snyder, R. E., Adler, P. B. & Hooker, G. (2019). An expanded
    modern coexistence theory for empirical applications. Ecology Letters 22: 3-18.
Schreiber 2010: Schreiber, S. J. (2010). Interactive effects of temporal correlations, spatial
    heterogeneity and dispersal on population persistence. Proceedings of the Royal Society B 277:
    1907-1914."""
)
