"""Spatial variation from data."""
