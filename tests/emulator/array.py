"""The double's device array: only what the package uses, and nothing that CuPy would refuse."""

import operator
import weakref
from types import SimpleNamespace

import numpy as np


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None

    def __init__(self, gpu, values, base=None):
        """`values` is the device memory. Without a `base` it is a new allocation."""
        self._gpu, self._values, self._base = gpu, np.asarray(values), base
        self._index = gpu.current if base is None else base._index
        if base is None:
            gpu.allocate(self._values.nbytes)
            weakref.finalize(self, gpu.allocate, -self._values.nbytes)

    shape, ndim, size, dtype, itemsize, nbytes, strides, flags = (
        property(operator.attrgetter(f"_values.{name}"))
        for name in ("shape", "ndim", "size", "dtype", "itemsize", "nbytes", "strides", "flags")
    )

    @property
    def data(self):
        return SimpleNamespace(ptr=self._values.ctypes.data)

    @property
    def device(self):
        return self._gpu.cupy.cuda.Device(self._index)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._values)

    def _result(self, values):
        view = isinstance(values, np.ndarray) and np.may_share_memory(values, self._values)
        return ndarray(self._gpu, values, self if view else None)

    def __getitem__(self, index):
        index = index if isinstance(index, tuple) else (index,)
        return self._result(self._values[tuple(self._gpu.operand(part) for part in index)])

    def __setitem__(self, index, value):
        self._gpu.operand(self)[index] = self._gpu.operand(value)

    def get(self):
        self._gpu.synchronisations += 1
        self._gpu.downloads.append(self.size)
        return self._values.copy()

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise TypeError("set() needs a NumPy array of the same dtype and shape")
        if not self.flags.c_contiguous:
            raise RuntimeError("Cannot set to non-contiguous array")
        if stream is None:
            self._values[...] = arr
        else:
            assert any(np.may_share_memory(arr, pinned) for pinned in self._gpu.pinned) or not arr.size
            self._values.view(np.uint8)[...] = 0xFF  # in flight until somebody waits for it
            stream._pending.append(lambda: np.copyto(self._values, arr))

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __imul__(self, other):
        self._values *= self._gpu.operand(other)
        return self

    def astype(self, dtype, order="K", copy=True):
        return self._result(self._gpu.operand(self).astype(dtype, order=order, copy=copy))

    def reshape(self, *shape):
        return self._result(self._values.reshape(*shape))

    def swapaxes(self, axis1, axis2):
        return self._result(self._values.swapaxes(axis1, axis2))

    def view(self, dtype):
        return self._result(self._values.view(dtype))

    def __dlpack_device__(self):
        return 2, self._index


def _elementwise(name):
    def method(self, *others):
        return self._result(getattr(self._gpu.operand(self), name)(*map(self._gpu.operand, others)))

    return method


def _reduction(name):
    def method(self, axis=None, keepdims=False):
        return self._result(getattr(self._gpu.operand(self), name)(axis=axis, keepdims=keepdims))

    return method


for _name in "add sub matmul mul rmul truediv rtruediv pow lt gt eq and invert abs".split():
    setattr(ndarray, f"__{_name}__", _elementwise(f"__{_name}__"))
ndarray.conj = _elementwise("conj")
for _name in ["sum", "max", "min", "any", "argmax"]:
    setattr(ndarray, _name, _reduction(_name))


class csr_matrix:
    """Always canonical."""

    __module__ = "cupyx.scipy.sparse"
    format, ndim, has_canonical_format = "csr", 2, True
    nnz = property(lambda self: self._host.nnz)

    def __init__(self, gpu, host):
        self._host, self.shape, self.dtype = host, host.shape, host.dtype
        self.data, self.indices, self.indptr = map(gpu.cupy.asarray, (host.data, host.indices, host.indptr))

    def tocsr(self):
        return self

    def get(self):
        return self._host.copy()
