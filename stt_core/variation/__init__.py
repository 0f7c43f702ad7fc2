"""Kinds of spatial variation."""
