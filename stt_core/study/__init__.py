"""How a study runs: from tables and a model to results with intervals.

Start with ``runner.py``. The files, in the order that a study meets them:

1. What is asked: ``specification.py``, ``steps.py``, ``samples.py`` and ``parameters.py``.
2. Splitting it up: ``groups.py`` for ``by``; ``sweeps.py``, ``sweep_names.py`` and ``grid.py``
   for a sweep.
3. Estimating: ``assembly.py`` runs the steps, ``estimates.py`` holds what they found, and
   ``step_warnings.py`` words the warnings about it.
4. Answering: ``questions.py`` gets a ``Statistic`` (``statistics.py``) from each question and
   from the terms (``terms.py``).
5. Intervals: ``intervals.py`` has ``sampler.py`` repeat each statistic on draws, for which
   ``resampling.py`` resamples the tables. ``draws.py`` takes the quantiles.
6. Finishing: ``identifiability.py`` withholds what the data leave undetermined, and
   ``sweep_results.py`` and ``groups.py`` join the pieces.
"""
