"""What may give a run its answer, as `Result.route` names it."""

# Nothing has been solved yet: the answer is a single point, or no mass at all.
START = "start"
# The method's own steps on any level, or the first guess that they begin from.
ITERATIONS = "iterations"
# Matching quantiles in one dimension, or a lone measure with itself.
QUANTILES = "quantiles"
# One transport between two measures.
TRANSPORT = "transport"
# Transports of each measure in turn, above three dimensions.
MATCHING = "matching"
# HiGHS on the arcs in use, HiGHS on tuples of atoms, and the simplex method in integers.
PATTERN_LP, TUPLE_LP, PRECISE_LP = "pattern-lp", "tuple-lp", "precise-lp"
