"""One matrix and many targets, each with its own weights and gaps; robust losses; and equality constraints.

A target is a column of b. Arrays here have the targets on their last axis, as b and x do, and are in the caller's
units.
"""
