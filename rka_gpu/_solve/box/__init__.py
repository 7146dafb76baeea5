"""Least squares within a box, lower ≤ x ≤ upper.

In reading order:

- `plan.py`: the choice of a method.
- `base.py`: the box, and what each method returns.
- `direct.py`: the active-set method, on the dense system that `reduction.py` makes.
- `loop.py`: the iterative methods' loop and its proof. It takes the steps of `factored.py`, which has a Cholesky
  factor, or of `projected.py`, which has none.

A *pass* is one read of A, and a *sweep* is a pass that gives the residual norm and the gradient
g = Aᵀ(b − Ax) − damp² x. That g points downhill. The *objective* is the residual norm with the damping term.
"""
