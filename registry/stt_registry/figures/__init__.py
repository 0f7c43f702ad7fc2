"""Figures of the terms and of groups, and the choice of figures for any result."""
