"""The preconditioners M ≈ (AᴴA + damp²)⁻¹, one to a file. None imports another, and none moves x.

- `gram.py`: the Cholesky factor of AᴴA. This is the usual one.
- `qr.py`: the QR factor of A, where squaring would lose the answer or the rank.
- `sample.py`: the factor of a sample of rows.
- `sketch.py`: the QR factor of random sums of all rows.
- `schur.py`: block elimination in a sparse AᴴA.
- `cholesky.py`: a banded or sparse Cholesky factor of AᴴA.
- `jacobi.py`: the diagonal of AᴴA, or a multiple of the identity.

Each has `offers(situation)`. That yields an `Offer`, which has the price in seconds of finishing the call, and whose
`build` gives a picklable `Factorization`; or a `Preparation`, for work that has to come first. If such work yields a
better x, it hands that to the planner. What a preconditioner keeps between calls is in a class of its own, which it
gets from `situation.kept`. To add one, list it in `plan.PRECONDITIONERS`.

Each also supplies a *slack*, such that the error of the fit is at most slack · √(gᴴM g) for the gradient g.
"""
