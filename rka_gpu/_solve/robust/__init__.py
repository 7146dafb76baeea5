"""Huber's loss, least absolute deviations and quantiles: loops of weighted least-squares steps.

A *lane* is one target, or right-hand side, of one system. Arrays here have the t lanes on their last axis. A *pass* is
one read of A.

In reading order:

- `plan.py`: the way through a fit.
- `lanes.py`: the problems in their dual form, scaled, and Newton's step for them.
- `attempt.py`: running one method within the call's limits. `method.py` is the base class of the methods.
- `huber.py`, `interior.py`: Newton's method for Huber's loss, and an interior-point method for any fit.
- `proof.py`: the bound on the duality gap.
- `rows.py`, `inverses.py`: the products with A, and the ways to invert a step's Hessian.
- `screening.py`: a tall L1 or quantile fit, on the rows that lie near it.
"""
