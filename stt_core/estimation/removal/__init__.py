"""Neighbour-removal experiments."""
