"""A matrix that the kernels cannot read where it is: a memory map, a `RowSource`, or one too large for the GPU."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from . import pairs, reference
from .base import Array, Gram, Host, Iterates, Keep, Scan, Sieve, Sweep, pick, spans
from .interface import Backend, Operator, Step
from .products import compensated_sum
from .row_source import RowSource


class StreamedOperator(Operator):
    """An operator that runs each primitive on pieces of A of about `piece_bytes`, and combines the results.

    A pass reads the pieces in order, and listed rows are read in sorted order. Below, k is the number of right-hand
    sides, and `per_row` are arrays such as b and the weights, (L, m, …) or None, that are cut along with A. L is the
    number of systems in the batch, or 1 if they share the array.
    """

    streamed, direct = True, False

    def __init__(self, backend: Backend, A: Any, piece_bytes: int) -> None:
        super().__init__(backend, A)
        self.A = np.asarray(A) if isinstance(A, np.ndarray) else A  # a memory map becomes a plain view
        self.piece_bytes = piece_bytes
        self._entry_bytes = self.dtype.itemsize + (8 if self.sparse else 0)  # with its column index

    def _row_bytes(self, k: int) -> int:
        """Return the bytes that a row needs beside its entries: k of b, a weight, its number and its start."""
        return k * self.work.itemsize + 3 * 8

    def _capacity(self, systems: int, k: int) -> int:
        """Return how many rows of mean length fit in a piece."""
        row_bytes = self.entries / self.m * self._entry_bytes + self._row_bytes(k)
        return max(1, int(self.piece_bytes / systems / row_bytes))

    def _spans(self, systems: int, k: int) -> list[slice]:
        """Return the slices of the rows that make the pieces of a pass."""
        if isinstance(self.A, RowSource):
            return self.A.spans(self._capacity(systems, k))
        if not (self.sparse and self.stored):
            return list(spans(self.m, self._capacity(systems, k)))
        # Sparse rows differ in length, so the cuts follow their running total of bytes.
        ends = np.int64(self._entry_bytes) * self.A.indptr + self._row_bytes(k) * np.arange(self.m + 1)
        marks = np.arange(self.piece_bytes, ends[-1], self.piece_bytes)
        edges = np.unique([0, *np.searchsorted(ends, marks), self.m]).tolist()
        return [slice(*pair) for pair in pairwise(edges)]

    def _pieces(self, k: int, *per_row: Array | None) -> Iterator[Any]:
        """Yield (span of rows, their operator, their part of each per-row array) for all of A's pieces in order."""
        ranges = self._spans(max(map(self.count, per_row)), k)
        pieces = (self.A[span] if self.sparse else self.A[:, span] for span in ranges)
        for span, piece in zip(ranges, self.backend.stream(pieces), strict=True):
            parts = (None if array is None else self.backend.put(array[:, span]) for array in per_row)
            yield span, piece, *parts

    def _listed(self, rows: Array) -> Array:
        """Return the row numbers on the side where A is, which here is the host."""
        return self.backend.get(rows)

    def _pick(self, rows: Host) -> Array:
        """Return the (L, count) sorted rows of a dense A, as (L, count, n)."""
        return self.A.pick(rows) if isinstance(self.A, RowSource) else pick(self.A, rows)

    def _samples(self, chunks: list[Host], *per_row: Array | None) -> Iterator[Any]:
        """Yield (operator, places, part of each per-row array) for each (L, count) chunk of row numbers.

        The operator and the parts hold just the chunk's rows, sorted. `places` says where each listed row is in them.
        """
        backend = self.backend
        orders = [np.argsort(rows, axis=1) for rows in chunks]
        ordered = [np.take_along_axis(rows, order, axis=1) for rows, order in zip(chunks, orders, strict=True)]
        pieces = (self.A[rows[0]] if self.sparse else self._pick(rows) for rows in ordered)
        for order, rows, piece in zip(orders, ordered, backend.stream(pieces), strict=True):
            wanted = backend.put(rows)
            places = np.empty_like(order)  # the inverse of the sorting permutation
            np.put_along_axis(places, order, np.arange(order.shape[1])[None], axis=1)
            picked = (None if a is None else backend.put(pick(a, wanted, backend.xp)) for a in per_row)
            yield piece, backend.put(places), *picked

    def scan(self, weights: Array | None, scale: Host) -> Scan:
        systems = self.count(weights)
        row_squares = self.backend.xp.empty((systems, self.m))
        columns = self.backend.xp.zeros((2, systems, self.n))
        for span, piece, w in self._pieces(1, weights):
            part = piece.scan(w, scale)
            row_squares[:, span] = part.row_squares
            columns[0] += part.column_squares
            columns[1] += part.column_magnitudes
        return Scan(row_squares, *columns)

    def _pieces_of(self, rows: Array | None, systems: int, k: int, *per_row: Array | None) -> Iterator[Any]:
        """Yield (operator, its part of each per-row array) for the pieces of all rows, or of the listed ones."""
        if rows is None:
            return (item[1:] for item in self._pieces(k, *per_row))
        return ((piece, *arrays) for piece, _, *arrays in self._samples(self._chunks(rows, systems, k), *per_row))

    def _chunks(self, rows: Array, systems: int, k: int) -> list[Array]:
        """Cut (L, count) row numbers into chunks that each fit in a piece."""
        listed = self._listed(rows)
        return [listed[:, span] for span in spans(listed.shape[1], self._capacity(systems, k))]

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        pieces = self._pieces_of(rows, *x.shape[:2], b, weights)
        return reference.add_sweeps(piece.sweep(x, *arrays) for piece, *arrays in pieces)

    def gram(
        self, weights: Array | None, scale: Host, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        """Add up the pieces' Gram matrices, and their sweeps if there is an x, in one read of the rows."""
        sweeps: list[Sweep] = []

        def square(piece: Operator, b: Array | None, w: Array | None) -> Array:
            """Return a piece's Gram matrix, and add its sweep to the total on the way."""
            part = piece.gram(w, scale, None, single, x, b)
            sweeps[:] = [reference.add_sweeps([*sweeps, part.sweep])] if part.sweep else []
            return part.matrix

        systems, k = (self.count(weights), 1) if x is None else x.shape[:2]
        pieces = self._pieces_of(rows, systems, k, b, weights)
        return Gram(compensated_sum(starmap(square, pieces)), sweeps[0] if sweeps else None, 1)

    def sparse_gram(self, weights: Array | None, scale: Host, most: float) -> Any:
        return pairs.added((piece.sparse_gram(w, scale, most) for _, piece, w in self._pieces(1, weights)), most)

    def row_energies(self, x: Array, weights: Array | None, b: Array | None = None, rows: Array | None = None) -> Array:
        if rows is not None:
            samples = self._samples(self._chunks(rows, *x.shape[:2]), weights, b)
            return np.concatenate(
                [piece.row_energies(x, *arrays, places) for piece, places, *arrays in samples], axis=1
            )
        energies = self.backend.xp.empty((len(x), self.m))
        for span, piece, *arrays in self._pieces(1 if b is None else x.shape[1], weights, b):
            energies[:, span] = piece.row_energies(x, *arrays)
        return energies

    def iterate(self, x: Array, rows: Array, step: Step, keep: Keep) -> Iterates | None:
        """Run the iterations on one piece of drawn rows after another. Return None if no kernel can take them."""
        systems, iterations, q = rows.shape
        # A piece has to hold an iteration's q rows, and the numpy back end has no kernel.
        if q > self._capacity(*x.shape[:2]) or self.backend.name == "numpy":
            return None
        rows, sieve = self._listed(rows), step.sieve
        ranges = list(spans(iterations, self._capacity(*x.shape[:2]) // q))
        chunks = [rows[:, span].reshape(systems, -1) for span in ranges]
        samples = self._samples(chunks, step.b, step.weights, sieve and sieve.inverse_squares)
        tail_sum, history = self.backend.xp.zeros_like(x), []
        for span, (piece, places, b, weights, inverse_squares) in zip(ranges, samples, strict=True):
            local = replace(step, b=b, weights=weights, sieve=sieve and Sieve(sieve.rank, inverse_squares))
            iterates = piece.iterate(x, places.reshape(systems, -1, q), local, keep.within(span))
            if iterates is None:
                return None
            x, tail, recorded, y = iterates
            step = replace(step, momentum=step.momentum and step.momentum._replace(y=y))
            tail_sum += tail
            history.append(recorded)
        return Iterates(x, tail_sum, np.concatenate(history), y)

    def dense_rows(self, rows: slice | Array) -> Array:
        if isinstance(rows, slice) and not self.sparse:
            piece = self.A[:, rows]
            in_place = not self.streamed and self.backend.xp is np  # a subclass's A may be in host memory already
            return self.backend.cast(piece if in_place else self.backend.put(piece), self.work)
        return super().dense_rows(rows)

    def gather(self, rows: Array, weights: Array | None) -> Array:
        ((piece, places, w),) = self._samples([self._listed(rows)[None]], weights)
        return piece.gather(places[0], w)

    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        for span, piece, w in self._pieces(1, weights):
            piece.sketch(out, key, first_row + span.start, w)

    def triangle(self, weights: Array | None, scale: Host) -> Array:
        parts = (piece.triangle(w, scale) for _, piece, w in self._pieces(1, weights))
        return self.backend.triangle(parts)
