"""The sources of these methods."""

from stt_core.toolkit.formatting import bibliography

REFERENCES = bibliography(
    """\
Rastetter et al. 1992: Rastetter, E. B., King, A. W., Cosby, B. J., Hornberger, G. M., O'Neill, R.
    V. & Hobbie, J. E. (1992). Aggregating fine-scale ecological knowledge to model coarser-scale
    attributes of ecosystems. Ecological Applications 2: 55-70."""
)
