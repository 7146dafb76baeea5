"""Check and time statistical models on device arrays, for one dense X of `_SHAPE`.

- `solve` with a penalty for each column, with one for each target, and on the transpose, against NumPy's formulas.
- `LinearRegression` and `RidgeCV`, against scikit-learn's on the host.
- `partial_fit` and a quantile, against our own on the host.
- `lstsq` with its gradient, against PyTorch's QR; and a second derivative through a batch, against the formula.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rka_gpu import solve
from rka_gpu.backends.base import spans

from ...common import planted
from ..clock import timed
from ..peers import upload
from ..stage import Row, Stage, verdict

#: The shape of X.
_SHAPE = (50_000, 256)
#: The shape of X in a rehearsal.
_REHEARSED = (60, 4)
#: Our answer has to agree with the expected one to this relative error.
_AGREEMENT = 1e-9
#: With a penalty for each target, there are this many targets.
_DAMPINGS = 64
#: `partial_fit` gets the rows in this many chunks.
_CHUNKS = 5
#: A quantile is fitted by this many of the columns.
_QUANTILE_COLUMNS = 8
#: The ridge heads in one batch of few-shot learning, which give each SM of an H100 about two.
_TASKS = 256
#: The classes of one task, each of which is a right-hand side.
_CLASSES = 5
#: The rows of one task: five examples of each class.
_EXAMPLES = 5 * _CLASSES
#: The columns of one task. They outnumber the examples, so the systems are wide.
_FEATURES = 64


def _row(found: Any, expected: Any, seconds: float, peer: float | None) -> Row:
    """Return the row that compares two answers. `peer` is the peer's seconds, or None if it was not timed."""
    gap = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    return {"outcome": verdict(gap <= _AGREEMENT), "gap": gap, "measured": {"seconds": seconds, "peer": peer}}


def _penalties(X: Any, y: Any, repeats: int) -> Row:
    damp = np.arange(X.shape[1]) % 3
    seconds, result = timed(partial(solve, upload(X), upload(y), damp=damp), repeats)
    return _row(result.x.get(), np.linalg.solve(X.T @ X + np.diag(damp**2), X.T @ y), seconds, None)


def _penalty_for_each_target(X: Any, y: Any, repeats: int) -> Row:
    damp = np.geomspace(0.1, 100, _DAMPINGS)
    targets = np.tile(y[:, None], _DAMPINGS)
    seconds, result = timed(partial(solve, upload(X), upload(targets), damp=damp[None]), repeats)
    squares, vectors = np.linalg.eigh(X.T @ X)
    expected = vectors @ ((y @ X @ vectors)[:, None] / np.add.outer(squares, damp**2))
    return _row(result.x.get(), expected, seconds, None)


def _wide(X: Any, y: Any, repeats: int) -> Row:
    A, b = X.T.copy(), y[: X.shape[1]]
    seconds, result = timed(partial(solve, upload(A), upload(b)), repeats)
    return _row(result.x.get(), X @ np.linalg.solve(A @ X, b), seconds, None)


def _estimator(name: str, parameters: dict[str, Any], X: Any, y: Any, repeats: int) -> Row:
    from sklearn import linear_model

    from rka_gpu import estimators

    seconds, ours = timed(partial(getattr(estimators, name)(**parameters).fit, upload(X), upload(y)), repeats)
    peer, theirs = timed(partial(getattr(linear_model, name)(**parameters).fit, X, y), 1)
    return _row(ours.coef_.get(), theirs.coef_, seconds, peer)


def _in_chunks(X: Any, y: Any, repeats: int) -> Row:
    from rka_gpu import estimators

    def fit(rows: Any, targets: Any) -> Any:
        model = estimators.Ridge()
        for span in spans(len(rows), len(rows) // _CHUNKS):
            model.partial_fit(rows[span], targets[span])
        return model.coef_

    seconds, ours = timed(partial(fit, upload(X), upload(y)), repeats)
    peer, theirs = timed(partial(fit, X, y), 1)
    return _row(ours.get(), theirs, seconds, peer)


def _quantile(X: Any, y: Any, repeats: int) -> Row:
    """Fit a quantile by a few columns, so that the rows are screened. The peer is the same call on the host."""
    X = X[:, :_QUANTILE_COLUMNS].copy()
    fit = partial(solve, loss="quantile", quantile=0.9)
    seconds, ours = timed(partial(fit, upload(X), upload(y)), repeats)
    peer, theirs = timed(partial(fit, X, y, backend="numpy"), 1)
    return _row(ours.x.get(), theirs.x, seconds, peer)


def _gradient(X: Any, y: Any, repeats: int, device: str) -> Row:
    """Time `lstsq` with its gradient in A. The peer is autograd through PyTorch's QR."""
    import torch

    from rka_gpu.torch import lstsq

    def by_qr(A: Any, b: Any) -> Any:  # the backward pass of `torch.linalg.lstsq` would form an m x m matrix
        Q, R = torch.linalg.qr(A)
        return torch.linalg.solve_triangular(R, Q.mT @ b, upper=True)

    A = torch.tensor(X, device=device, requires_grad=True)
    b = torch.tensor(y[:, None], device=device)

    def gradient(fit: Any) -> Any:
        return torch.autograd.grad(fit(A, b).sum(), A)[0]

    seconds, ours = timed(partial(gradient, lstsq), repeats)
    peer, theirs = timed(partial(gradient, by_qr), repeats)
    return _row(ours.cpu().numpy(), theirs.cpu().numpy(), seconds, peer)


def _ridge_heads(tasks: int, repeats: int, device: str) -> Row:
    """Time a Hessian-vector product through a batch of wide, damped systems. The peer is the formula, by Cholesky."""
    import torch

    from rka_gpu.torch import lstsq

    rng = np.random.default_rng(0)
    A = torch.tensor(rng.standard_normal((tasks, _EXAMPLES, _FEATURES)), device=device)
    b = torch.tensor(rng.standard_normal((tasks, _EXAMPLES, _CLASSES)), device=device)
    identity = torch.eye(_EXAMPLES, dtype=A.dtype, device=device)

    def by_formula(A: Any) -> Any:
        return A.mT @ torch.cholesky_solve(b, torch.linalg.cholesky(A @ A.mT + identity))

    def curvature(fit: Any) -> Any:
        return torch.autograd.functional.vhp(lambda A: fit(A).sin().sum(), A, A.cos())[1]

    seconds, ours = timed(partial(curvature, partial(lstsq, b=b, damp=1.0)), repeats)
    peer, theirs = timed(partial(curvature, by_formula), repeats)
    return _row(ours.cpu().numpy(), theirs.cpu().numpy(), seconds, peer)


def run(stage: Stage) -> None:
    m, n = _REHEARSED if stage.rehearsal else _SHAPE
    X, y = planted(m, n, condition=30, noise=1)
    repeats = 1 if stage.rehearsal else 5
    given = X, y, repeats
    stage.do("a penalty for each column", partial(_penalties, *given))
    stage.do("a penalty for each target", partial(_penalty_for_each_target, *given))
    stage.do("a wide system", partial(_wide, *given))
    stage.do("LinearRegression", partial(_estimator, "LinearRegression", {}, *given))
    stage.do("RidgeCV", partial(_estimator, "RidgeCV", {"alphas": np.logspace(-2, 4, 10)}, *given))
    stage.do("partial_fit", partial(_in_chunks, *given))
    stage.do("a quantile", partial(_quantile, *given))
    device = "cpu" if stage.rehearsal else "cuda"
    stage.do("lstsq and its gradient", partial(_gradient, *given, device))
    tasks = 2 if stage.rehearsal else _TASKS
    stage.do("a second derivative of wide systems", partial(_ridge_heads, tasks, repeats, device))
