"""Numerics that several methods share, and that the core does not need. It has no hook."""
