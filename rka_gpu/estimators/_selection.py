"""The score of each penalty of a ridge path, as scikit-learn's `RidgeCV` defines it.

The scores are those of refitting without each row or fold. A `Path` finds the *errors*, y − ŷ on the rows
that were left out, mostly without refitting. X has m rows, and y has k targets.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.model_selection import check_cv

from .._inputs import arrays
from .._inputs.budget import has_room_for_factor
from ..backends import caller_stacklevel
from ..backends.base import Host, spans
from ._data import Data
from ._path import Path, Refitted, Tall
from ._rows import on_host
from ._wide import Wide

#: Penalties are scored in chunks that have at most this many predictions, which bounds the memory.
_MOST_ENTRIES = 1 << 24


class _Predicted(RegressorMixin, BaseEstimator):
    """A stand-in estimator for a scorer, which is given the predictions as X and returns them."""

    def predict(self, X: Host) -> Host:
        return X


def _choose_path(data: Data, alphas: Host, by_qr: bool) -> Path:
    """Return the path that suits X, for penalties that are all positive or all zero.

    Penalties of zero are refitted. So are all others if there is no room for a dense factor, as with a sparse X of
    more than about 9,400 rows and columns.
    """
    alphas = alphas / data.weight_unit
    side = min(data.m, data.op.n)
    if not (alphas.all() and has_room_for_factor(side, data.op.work.itemsize, data.op.entries, data.space.spare_bytes)):
        return Refitted(data, alphas)
    return Wide(data, alphas) if data.m <= data.op.n else Tall(data, alphas, by_qr)


class Selection:
    """The cross-validation of some penalties, by `leave_one_out` or `by_folds`. A higher score is better.

    Scores have shape (penalties, targets) if they are `per_target`, and else (penalties, 1). `metadata` go to the
    scorer; any that has an entry for each row is cut down to the rows that are scored.
    """

    def __init__(
        self, data: Data, alphas: Host, by_qr: bool, scorer: Any, metadata: dict[str, Any], per_target: bool
    ) -> None:
        self.data, self.scorer, self.per_target = data, scorer, per_target
        self.metadata = {name: on_host(name, value) for name, value in metadata.items() if value is not None}
        if "sample_weight" in self.metadata:
            self.metadata["sample_weight"] = np.broadcast_to(np.asarray(self.metadata["sample_weight"]), data.m)
        # The penalties of zero and the positive ones have a path each. `_places` has their indices in `alphas`.
        self._places = [np.flatnonzero(is_kind) for is_kind in (alphas == 0, alphas > 0) if is_kind.any()]
        self._paths = [_choose_path(data, alphas[places], by_qr) for places in self._places]

    def _chunks(self, path: Path, rows: int) -> list[slice]:
        """Return the slices of the path's penalties to score at a time, on that many rows."""
        return list(spans(len(path.alphas), _MOST_ENTRIES // (max(rows, 1) * self.data.k)))

    def _by_scorer(self, predicted: Host, y: Host, metadata: dict[str, Any]) -> float:
        """Return the scorer's score. If it does not take `sample_weight`, warn and call it again without."""
        try:
            return float(self.scorer(_Predicted(), predicted, y, **metadata))
        except TypeError as error:
            if "sample_weight" not in metadata or "sample_weight" not in str(error):
                raise
        warnings.warn(
            "scoring does not take sample_weight, so only the fits are weighted", stacklevel=caller_stacklevel()
        )
        return self._by_scorer(predicted, y, {name: metadata[name] for name in metadata.keys() - {"sample_weight"}})

    def _scores(self, errors: Host, rows: Host | slice) -> Host:
        """Return the scores of the (rows, penalties, targets) errors on the given rows, by the scorer or else by R².

        A score is NaN if a prediction is not finite, or if the rows have no weight.
        """
        data = self.data
        y = data.space.get(data.y)[rows]
        metadata = {
            name: np.asarray(value)[rows] if arrays.shape_of(value)[:1] == (data.m,) else value
            for name, value in self.metadata.items()
        }

        def score(predicted: Host) -> Any:
            if not (np.isfinite(predicted).all() and np.any(metadata.get("sample_weight", 1))):
                return [np.nan] * (data.k if self.per_target else 1)
            if self.scorer is None:
                each = np.broadcast_to(r2_score(y, predicted, multioutput="raw_values", **metadata), data.k)
                return each if self.per_target else [np.mean(each)]
            # The scorer gets each target as a vector, or else all of them at once.
            targets: Any = range(data.k) if self.per_target or data.one_dimensional else [slice(None)]
            return [self._by_scorer(predicted[:, at], y[:, at], metadata) for at in targets]

        return np.array([score(y - each) for each in errors.swapaxes(0, 1)])

    def leave_one_out(self, keep: bool) -> tuple[Host, Host | None]:
        """Return the scores of leaving out one row at a time, and `cv_results_` if `keep` is true or else None.

        Without a scorer, the score is minus the mean squared error. `cv_results_` has shape (m, targets, penalties),
        and holds each row's weighted squared error or, with a scorer, its prediction. All penalties must be positive.
        """
        data = self.data
        (path,) = self._paths
        scores, kept = [], []
        chunks = self._chunks(path, data.m) if self.scorer or keep else [slice(None)]
        for chosen in chunks:
            squares, each = path.leave_one_out(chosen, keep or self.scorer is not None)
            if each is not None and self.scorer:
                scores.append(self._scores(each, slice(None)))
                if keep:
                    kept.append(data.space.get(data.y)[:, None] - each)
            else:
                losses = squares * data.weight_unit / data.m
                scores.append(-(losses if self.per_target else losses.mean(axis=1, keepdims=True)))
                if each is not None:
                    kept.append(each**2 * (path.weights * data.weight_unit)[:, None, None])
        cv_results = np.concatenate(kept, axis=1).swapaxes(1, 2) if keep else None
        return np.concatenate(scores), cv_results

    def _fold_scores(self, train: Host, test: Host) -> Host:
        """Return the scores on the `test` rows of the fits to the `train` rows, in the order of the penalties."""
        if not len(test):
            raise ValueError("cv gives a split with no rows to test on")
        scores = []
        for path in self._paths:
            errors = path.fold(train, test)
            scores += [self._scores(errors(chosen), test) for chosen in self._chunks(path, len(test))]
        return np.concatenate(scores)[np.concatenate(self._places).argsort()]

    def by_folds(self, cv: Any, groups: Any = None, **metadata: Any) -> Host:
        """Return the mean score over the folds. `groups` and the metadata go to the splitter."""
        data = self.data
        numbers = np.arange(data.m)
        # In place of another library's array, the splitter gets the row numbers.
        X = data.X if data.export is None else numbers
        y = data.space.get(data.y[:, 0] if data.one_dimensional else data.y)
        splits = check_cv(cv).split(X, y, on_host("groups", groups), **metadata)
        scores = [self._fold_scores(numbers[train], numbers[test]) for train, test in splits]
        if not scores:
            raise ValueError("cv gives no split; if it is a generator, it may have been used up")
        return np.mean(scores, axis=0)
