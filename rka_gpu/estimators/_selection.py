"""The score of each penalty of a ridge path, as scikit-learn's `RidgeCV` defines it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.model_selection import check_cv

from .._inputs import arrays
from .._inputs.budget import has_room_for_factor
from ..backends import outside
from ..backends.base import Host, spans
from ._data import Data
from ._path import Path, Refitted, Tall
from ._rows import on_host
from ._wide import Wide

#: The predictions that are held at once for a scorer.
_MOST_ENTRIES = 1 << 24


class _Predicted(RegressorMixin, BaseEstimator):
    """A scorer gets this as its estimator, and the predictions as its X."""

    def predict(self, X: Host) -> Host:
        return X


def _path(data: Data, alphas: Host, by_qr: bool) -> Path:
    """The path that suits X, for penalties that are all positive or all zero."""
    alphas, side = alphas / data.weight_unit, min(data.m, data.op.n)
    if not (alphas.all() and has_room_for_factor(side, data.op.work.itemsize, data.op.entries, data.space.spare_bytes)):
        return Refitted(data, alphas)
    return Wide(data, alphas) if data.m <= data.op.n else Tall(data, alphas, by_qr)


class Selection:
    """Scores are (penalties, targets) if they are `apart`, and else (penalties, 1).

    `metadata` go to the scorer. Those with an entry for each row are cut down to the rows that it scores.
    """

    def __init__(
        self, data: Data, alphas: Host, by_qr: bool, scorer: Any, metadata: dict[str, Any], apart: bool
    ) -> None:
        self.data, self.scorer, self.apart = data, scorer, apart
        self.metadata = {name: on_host(name, value) for name, value in metadata.items() if value is not None}
        if "sample_weight" in self.metadata:
            self.metadata["sample_weight"] = np.broadcast_to(np.asarray(self.metadata["sample_weight"]), data.m)
        #: The places of the penalties of zero and of the others, and the path of each kind that there is.
        self._places = [places for kind in (alphas == 0, alphas > 0) if (places := np.flatnonzero(kind)).size]
        self._paths = [_path(data, alphas[places], by_qr) for places in self._places]

    def _chunks(self, path: Path, rows: int) -> list[slice]:
        return list(spans(len(path.alphas), _MOST_ENTRIES // (max(rows, 1) * self.data.k)))

    def _by_scorer(self, predicted: Host, y: Host, metadata: dict[str, Any]) -> float:
        try:
            return float(self.scorer(_Predicted(), predicted, y, **metadata))
        except TypeError as error:
            if "sample_weight" not in metadata or "sample_weight" not in str(error):
                raise
        warnings.warn("scoring does not take sample_weight, so only the fits are weighted", stacklevel=outside())
        return self._by_scorer(predicted, y, {name: metadata[name] for name in metadata.keys() - {"sample_weight"}})

    def _scored(self, errors: Host, rows: Host | slice) -> Host:
        """By the scorer, or else by R²."""
        data, y = self.data, self.data.space.get(self.data.y)[rows]
        metadata = {
            name: np.asarray(value)[rows] if arrays.shape_of(value)[:1] == (data.m,) else value
            for name, value in self.metadata.items()
        }

        def score(predicted: Host) -> Any:
            if not (np.isfinite(predicted).all() and np.any(metadata.get("sample_weight", 1))):
                return [np.nan] * (data.k if self.apart else 1)
            if self.scorer is None:
                each = np.broadcast_to(r2_score(y, predicted, multioutput="raw_values", **metadata), data.k)
                return each if self.apart else [np.mean(each)]
            targets: Any = range(data.k) if self.apart or data.one_dimensional else [slice(None)]
            return [self._by_scorer(predicted[:, at], y[:, at], metadata) for at in targets]

        return np.array([score(y - each) for each in errors.swapaxes(0, 1)])

    def leave_one_out(self, keep: bool) -> tuple[Host, Host | None]:
        """Return the scores; and if asked, each row's squared error or, with a scorer, its prediction.

        Those are (m, targets, penalties). All penalties have to be positive.
        """
        data, (path,), scores, kept = self.data, self._paths, [], []
        for chosen in self._chunks(path, data.m) if self.scorer or keep else [slice(None)]:
            squares, each = path.leave_one_out(chosen, keep or self.scorer is not None)
            if each is not None and self.scorer:
                scores.append(self._scored(each, slice(None)))
                kept += [data.space.get(data.y)[:, None] - each] if keep else []
                continue
            losses = squares * data.weight_unit / data.m
            scores.append(-(losses if self.apart else losses.mean(axis=1, keepdims=True)))
            kept += [] if each is None else [each**2 * (path.weights * data.weight_unit)[:, None, None]]
        return np.concatenate(scores), np.concatenate(kept, axis=1).swapaxes(1, 2) if keep else None

    def _of_fold(self, train: Host, test: Host) -> Host:
        scores = []
        for path in self._paths:
            errors = path.fold(train, test)
            scores += [self._scored(errors(chosen), test) for chosen in self._chunks(path, len(test))]
        return np.concatenate(scores)[np.concatenate(self._places).argsort()]

    def by_folds(self, cv: Any, groups: Any = None, **metadata: Any) -> Host:
        """Return the mean score over the folds. `groups` and the metadata go to the splitter."""
        data, numbers = self.data, np.arange(self.data.m)
        X, y = (
            data.X if data.export is None else numbers,
            data.space.get(data.y[:, 0] if data.one_dimensional else data.y),
        )
        splits = check_cv(cv).split(X, y, on_host("groups", groups), **metadata)
        scores = [self._of_fold(numbers[train], numbers[test]) for train, test in splits]
        if not scores:
            raise ValueError("cv gives no split; if it is a generator, it may have been used up")
        return np.mean(scores, axis=0)
