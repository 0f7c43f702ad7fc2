"""One study: its specification, the runner, groups and draws. Start with ``runner.py``."""
