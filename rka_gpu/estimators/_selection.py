"""The score of each penalty of a ridge path, as scikit-learn's `RidgeCV` defines it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import get_scorer, r2_score
from sklearn.model_selection import check_cv

from ..backends import outside
from ..backends.base import Host, spans
from ._data import Data, on_host
from ._path import Path

#: The predictions that are held at once for a scorer.
_MOST_ENTRIES = 1 << 24


class _Predicted(RegressorMixin, BaseEstimator):
    """A scorer gets this as its estimator, and the predictions as its X."""

    def predict(self, X: Host) -> Host:
        return X


class Selection:
    """Scores are (penalties, targets) if they are `apart`, and else (penalties, 1)."""

    def __init__(self, data: Data, path: Path, scoring: Any, apart: bool) -> None:
        self.data, self.path, self.apart = data, path, apart
        self.scorer = None if scoring is None else get_scorer(scoring)

    def _chunks(self, rows: int) -> list[slice]:
        return list(spans(len(self.path.alphas), _MOST_ENTRIES // (max(rows, 1) * self.data.k)))

    def _by_scorer(self, predicted: Host, y: Host, weights: dict[str, Host]) -> float:
        assert self.scorer
        try:
            return float(self.scorer(_Predicted(), predicted, y, **weights))
        except TypeError as error:
            if not weights or "sample_weight" not in str(error):
                raise
        warnings.warn("scoring does not take sample_weight, so only the fits are weighted", stacklevel=outside())
        return self._by_scorer(predicted, y, {})

    def _scored(self, errors: Host, rows: Host | slice) -> Host:
        """By the scorer, or else by R²."""
        data, y = self.data, self.data.space.get(self.data.y)[rows]
        weights = {} if data.weights is None else {"sample_weight": self.path.weights[rows] * data.weight_unit}

        def score(predicted: Host) -> Any:
            if not np.isfinite(predicted).all():
                return [np.nan] * (data.k if self.apart else 1)
            if self.scorer is None:
                each = r2_score(y, predicted, multioutput="raw_values", **weights)
                return each if self.apart else [np.mean(each)]
            targets: Any = range(data.k) if self.apart or data.one_dimensional else [slice(None)]
            return [self._by_scorer(predicted[:, at], y[:, at], weights) for at in targets]

        return np.array([score(y - each) for each in errors.swapaxes(0, 1)])

    def leave_one_out(self, keep: bool) -> tuple[Host, Host | None]:
        """And if asked, each row's squared error, or with a scorer its prediction, as (m, targets, penalties)."""
        data, scores, kept = self.data, [], []
        for chosen in self._chunks(data.m) if self.scorer or keep else [slice(None)]:
            squares, each = self.path.leave_one_out(chosen, keep or self.scorer is not None)
            if each is not None and self.scorer:
                scores.append(self._scored(each, slice(None)))
                kept += [data.space.get(data.y)[:, None] - each] if keep else []
                continue
            losses = squares * data.weight_unit / data.m
            scores.append(-(losses if self.apart else losses.mean(axis=1, keepdims=True)))
            kept += [] if each is None else [each**2 * (self.path.weights * data.weight_unit)[:, None, None]]
        return np.concatenate(scores), np.concatenate(kept, axis=1).swapaxes(1, 2) if keep else None

    def by_folds(self, cv: Any, groups: Any) -> Host:
        """The mean over the folds."""
        data, scores, numbers = self.data, [], np.arange(self.data.m)
        y = data.space.get(data.y[:, 0] if data.one_dimensional else data.y)
        for train, test in check_cv(cv).split(data.X if data.export is None else numbers, y, on_host("groups", groups)):
            errors, rows = self.path.fold(numbers[train], numbers[test]), numbers[test]
            scores.append(np.concatenate([self._scored(errors(chosen), rows) for chosen in self._chunks(len(rows))]))
        if not scores:
            raise ValueError("cv gives no split; if it is a generator, it may have been used up")
        return np.mean(scores, axis=0)
