"""Direct methods for sparse symmetric matrices. They run on the host, whatever the back end.

- `ordering.py` chooses an order of elimination, and counts its fill before any of it is allocated.
- `cholesky.py` factors a positive definite matrix in such an order.
- `elimination.py` reduces a semidefinite matrix to a small core, by Schur complements.
- `pivoted.py` factors that core as a dense matrix, and finds its rank.
"""
