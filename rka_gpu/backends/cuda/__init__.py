"""The CUDA back end: CuPy RawKernels, compiled from kernels/ on first use.

A *lane* is one of the threads that share a row of A, and a *wait* is the host's waiting for the GPU. In reading order:

- `device.py`, `backend.py`: finding a GPU, and choosing the operator for a matrix.
- `gpu.py`, `libraries.py`: the primitives that need no matrix, by our kernels and by cuSOLVER.
- `operator.py`, `sparse.py`, `products.py`: those that read A, by our kernels and by cuBLAS.
- `layout.py`, `effort.py`, `source.py`: the shape of a launch, its length, and the text that it is compiled from.
- `transfer.py`, `piecewise.py`, `offload.py`: getting A to the GPU, and working on it where it is not all there.
- `active_set.py`, `packed.py`, `rays.py`, `tracer.py`, `variation.py`: the launches of the kernels of those names.
- `pointwise.py`, `cub.py`: a NumPy formula as one kernel, and keeping CuPy from a slow compilation.
"""
