"""The questions that a study can ask, one to a file. ``base.py`` says what a question is."""
