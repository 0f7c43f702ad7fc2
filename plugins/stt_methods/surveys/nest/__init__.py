"""A faster solver for plain nests, with ANOVA, positions and measured covariances.

Its estimators work on a batch of resamples at once. They take ``repeats`` (batch, outermost unit),
which says how often each resample holds each of the outermost units.
"""
