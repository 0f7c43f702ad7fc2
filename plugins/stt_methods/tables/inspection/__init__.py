"""Guessing what a table's columns hold, to warn when they are not what a study takes them for."""
