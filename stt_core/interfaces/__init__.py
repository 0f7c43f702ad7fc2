"""The interfaces. Everything else in the package builds on these.

``LocalModel``        what happens in one patch
``SpatialVariation``  how the model's inputs vary among patches
``Estimator``         what data say about either, as a ``Finding``
``Averager``          the regional value, term by term
``Question``          anything else that a study asks of the model and the variation

Each has a file, with what a subclass must write first. An implementation is any class that pickles
and does not change once it is made. A ``Process`` works on arrays, element by element. The others
are asked about one set of numbers at a time, and the framework loops over sweeps and draws for
them. One that can work on whole arrays, whose leading axes are the sweep or the draws, says so with
``vectorised = True``, and is much faster.

Whatever the framework needs to know, it asks through the attributes and methods here, which any
plugin may set.
"""
