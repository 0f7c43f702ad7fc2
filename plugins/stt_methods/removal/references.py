"""The sources of these methods."""

from stt_core.toolkit.formatting import bibliography

REFERENCES = bibliography(
    """\
Melbourne et al. 2005: Melbourne, B. A., Sears, A. L. W., Donahue, M. J. & Chesson, P. (2005).
    Applying scale transition theory to metacommunities in the field. In Holyoak, Leibold & Holt
    (eds), Metacommunities, 307-330.
Pitman 1939: Pitman, E. J. G. (1939). A note on normal correlation. Biometrika 31: 9-12."""
)
