"""The released path to ``RegionalBmi``."""
