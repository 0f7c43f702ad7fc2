"""A faster solver for plain nests, with ANOVA, positions and measured covariances."""
