"""The reduction seam: the processes that each hold some rows of A. Usually there is just one."""

from __future__ import annotations

import pickle
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..backends.base import Host

T = TypeVar("T")


class Group:
    """A single process, where every reduction is the identity."""

    distributed = False
    rank, size = 0, 1

    def sum(self, *arrays: Host, once: bool = False) -> tuple[Host, ...]:
        """Each array summed over the ranks, all in one reduction. `once` marks a size that will not recur."""
        return arrays

    def share(self, value: Any) -> list[Any]:
        """Every rank's small Python object. For set-up only."""
        return [value]

    def from_first(self, value: T) -> T:
        """The first rank's value. Ranks that rounded differently would soon take different steps."""
        return value

    def local_rank(self) -> int:
        return 0

    @contextmanager
    def together(self) -> Iterator[None]:
        """The scope of a collective call: an exception on one rank is raised on all."""
        yield

    def gather(self, array: Host) -> Host:
        """Every rank's array, stacked along a new first axis."""
        slots = np.zeros((self.size, *array.shape), array.dtype)
        slots[self.rank] = array
        return self.sum(slots, once=array.ndim > 2)[0]

    def max(self, array: Host) -> Host:
        return self.gather(array).max(axis=0) if self.distributed else array

    def require_same(self, **arguments: Any) -> None:
        if not self.distributed:
            return
        mine = {
            name: zlib.crc32(value.tobytes()) if isinstance(value, np.ndarray) else value
            for name, value in arguments.items()
        }
        everyone = self.share(mine)
        for name in arguments:
            if any(theirs.get(name) != everyone[0].get(name) for theirs in everyone):
                raise ValueError(f"{name} must be the same on every rank of comm")


class MpiGroup(Group):
    """The ranks of an mpi4py communicator. Buffers are in host memory, so MPI need not be CUDA-aware.

    A rank can fail at any point, and must then join whichever reduction the others enter next. So all
    reductions have one agreed length and start with a header that can say "failed". A payload that does not
    fit follows in a second reduction, and the agreed length grows so that the next one like it does fit.
    """

    distributed = True
    _HEADER = 3  # failed, a tag, and the tag's square

    def __init__(self, comm: Any) -> None:
        if not (hasattr(comm, "Allreduce") and hasattr(comm, "Get_rank")):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self._room, self._ended = 0, False
        self._local_rank = 0

    def _exchange(self, payload: Host, tag: int, failure: BaseException | None = None) -> Host:
        message = np.zeros(self._HEADER + self._room)
        message[: self._HEADER] = failure is not None, tag, tag * tag
        message[self._HEADER : self._HEADER + len(payload)] = payload
        total = np.empty_like(message)
        self.comm.Allreduce(message, total)
        failed, tags, squares = total[: self._HEADER]
        if failed:
            self._ended = True
            raise self._first_failure(failure)
        if tags * tags != self.size * squares:  # the tags differ
            self._ended = True
            raise RuntimeError("the ranks of comm took different steps; call with the same arguments on each")
        return total[self._HEADER : self._HEADER + len(payload)]

    def _first_failure(self, mine: BaseException | None) -> BaseException:
        try:
            portable = pickle.loads(pickle.dumps(mine))
        except Exception:
            portable = RuntimeError(f"{type(mine).__name__}: {mine}")
        rank, error = next((r, e) for r, e in enumerate(self.comm.allgather(portable)) if e is not None)
        error = mine if rank == self.rank else error
        assert error is not None
        error.add_note(f"(raised on rank {rank} of comm)")
        return error

    def sum(self, *arrays: Host, once: bool = False) -> tuple[Host, ...]:
        kinds = [np.result_type(array, np.float64) for array in arrays]
        flat = [np.ascontiguousarray(a, kind).ravel().view(np.float64) for a, kind in zip(arrays, kinds, strict=True)]
        payload = flat[0] if len(flat) == 1 else np.concatenate(flat)
        tag = 2 + len(payload) % 4093
        if len(payload) <= self._room:
            total = self._exchange(payload, tag)
        else:
            total = np.empty_like(payload)
            self._exchange(np.empty(0), tag)
            self.comm.Allreduce(payload, total)
            if not once:
                self._room = len(payload)
        pieces = np.split(total, np.cumsum([len(part) for part in flat])[:-1])
        return tuple(p.view(kind).reshape(a.shape) for p, kind, a in zip(pieces, kinds, arrays, strict=True))

    def share(self, value: Any) -> list[Any]:
        self._exchange(np.empty(0), 1)
        return list(self.comm.allgather(value))

    def from_first(self, value: T) -> T:
        self._exchange(np.empty(0), 1)
        return self.comm.bcast(value)

    def local_rank(self) -> int:
        return self._local_rank

    @contextmanager
    def together(self) -> Iterator[None]:
        self._room, self._ended = 0, False
        hosts = self.share(socket.gethostname())
        self._local_rank = hosts[: self.rank].count(hosts[self.rank])
        try:
            yield
        except BaseException as error:
            if self._ended:
                raise
            self._exchange(np.empty(0), 0, error)
        self._exchange(np.empty(0), 0)


def group_of(comm: Any) -> Group:
    return Group() if comm is None else MpiGroup(comm)
