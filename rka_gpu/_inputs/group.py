"""The processes (MPI ranks) that each hold some rows of A, and all communication between them.

Usually there is just one. With several, A stays where it is: the ranks reduce vectors of length n, sketches and n × n
matrices. Every rank has to call the same methods of its `Group` in the same order. Each factors the n × n matrix for
itself, so with many ranks that factorisation and the latency of the reductions come to dominate.
"""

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

#: Each message starts with this many numbers: whether the rank has failed, a tag, and the tag's square. The tag says
#: what the rank is doing, so that ranks which have fallen out of step find out.
_HEADER = 3
#: The tag of the message with which a rank leaves a call.
_TAG_END = 0
#: The tag of the message that comes before an exchange of Python objects.
_TAG_OBJECTS = 1
#: The tag of a sum is this, plus its length modulo `_SUM_TAGS`.
_TAG_SUM = 2
#: The number of different tags for sums. Tags are small, so that the sums of their squares are exact.
_SUM_TAGS = 4093


class Group:
    """A single process, where every reduction is the identity."""

    distributed = False
    rank, size = 0, 1

    def sum(self, *arrays: Host, once: bool = False) -> tuple[Host, ...]:
        """Return each array summed over the ranks, in one reduction. `once` marks a size that will not recur."""
        return arrays

    def share(self, value: Any) -> list[Any]:
        """Return the `value` of every rank, in rank order. It is pickled, so this is meant for set-up."""
        return [value]

    def from_first(self, value: T) -> T:
        """Return the first rank's value on every rank, so that different rounding cannot lead the ranks apart."""
        return value

    def local_rank(self) -> int:
        """Return the number of this rank among the ranks on the same host."""
        return 0

    @contextmanager
    def together(self) -> Iterator[None]:
        """Open the scope of a collective call, in which an exception on one rank is raised on all."""
        yield

    def gather(self, array: Host) -> Host:
        """Return every rank's array, stacked along a new first axis."""
        slots = np.zeros((self.size, *array.shape), array.dtype)
        slots[self.rank] = array
        return self.sum(slots, once=array.ndim > 2)[0]  # matrices are gathered too seldom to keep room for them

    def max(self, array: Host) -> Host:
        """Return the maximum over the ranks, entry by entry."""
        return self.gather(array).max(axis=0) if self.distributed else array

    def require_same(self, **arguments: Any) -> None:
        """Raise ValueError on all ranks if an argument differs between them. Arrays are compared by a checksum."""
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

    def __init__(self, comm: Any) -> None:
        if not (hasattr(comm, "Allreduce") and hasattr(comm, "Get_rank")):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self._room = 0  # the agreed length of a payload
        self._ended = False  # whether all ranks know that the call has failed
        self._local_rank = 0

    def _exchange(self, payload: Host, tag: int, failure: BaseException | None = None) -> Host:
        """Return the payload summed over the ranks. Raise on all if one has a `failure`, or if their tags differ."""
        message = np.zeros(_HEADER + self._room)
        message[:_HEADER] = failure is not None, tag, tag * tag
        message[_HEADER : _HEADER + len(payload)] = payload
        total = np.empty_like(message)
        self.comm.Allreduce(message, total)
        failed, tags, squares = total[:_HEADER]
        if failed:
            self._ended = True
            raise self._first_failure(failure)
        if tags * tags != self.size * squares:  # by Cauchy–Schwarz, the two are equal only if all tags are
            self._ended = True
            raise RuntimeError("the ranks of comm took different steps; call with the same arguments on each")
        return total[_HEADER : _HEADER + len(payload)]

    def _first_failure(self, mine: BaseException | None) -> BaseException:
        """Return the exception of the first rank that failed, with a note of that rank."""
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
        tag = _TAG_SUM + len(payload) % _SUM_TAGS
        if len(payload) <= self._room:
            total = self._exchange(payload, tag)
        else:
            total = np.empty_like(payload)
            self._exchange(np.empty(0), tag)  # the header goes first, so that a rank that has failed can say so
            self.comm.Allreduce(payload, total)
            if not once:
                self._room = len(payload)
        pieces = np.split(total, np.cumsum([len(part) for part in flat])[:-1])
        return tuple(p.view(kind).reshape(a.shape) for p, kind, a in zip(pieces, kinds, arrays, strict=True))

    def share(self, value: Any) -> list[Any]:
        self._exchange(np.empty(0), _TAG_OBJECTS)
        return list(self.comm.allgather(value))

    def from_first(self, value: T) -> T:
        self._exchange(np.empty(0), _TAG_OBJECTS)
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
            self._exchange(np.empty(0), _TAG_END, error)  # this tells the others, and raises
        self._exchange(np.empty(0), _TAG_END)  # this raises if another rank has failed since the last reduction


def group_of(comm: Any) -> Group:
    """Return the group of an mpi4py communicator, or of this process alone if `comm` is None."""
    return Group() if comm is None else MpiGroup(comm)
