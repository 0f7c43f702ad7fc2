"""Invasion analysis: whether species coexist, and why."""
