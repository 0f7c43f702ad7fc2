"""The five interfaces, on which everything else in the package builds.

====================  ==============================================  ============================
Interface             Describes                                       A subclass must write
====================  ==============================================  ============================
``LocalModel``        what happens in one patch                       ``processes``
``SpatialVariation``  how the model's inputs vary among patches       ``names``, ``mean_of`` and
                                                                      ``covariance_of``
``Estimator``         what data say about either, as a ``Finding``    ``estimate`` or ``find``
``Averager``          how to find the regional value, term by term    ``name`` and ``average``
``Question``          anything else that a study asks of the model    ``answer``
                      and the variation
====================  ==============================================  ============================

Each interface has its own file, in which the members that a subclass must write come first. An
implementation can be any class that pickles and that does not change once it is made.

A ``Process``, which is one part of a model, always works on arrays, element by element. The other
classes are given one set of numbers at a time, and the framework loops over the values of a sweep
and over the draws behind an interval. A class that can work on whole arrays, whose leading axes are
the sweep or the draws, says so with ``vectorised = True``, and is then much faster.

The framework learns about an implementation only through the attributes and methods defined here,
and any plugin may set them.
"""
