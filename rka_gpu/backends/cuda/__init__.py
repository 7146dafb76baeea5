"""The CUDA back end: CuPy RawKernels, compiled from kernels/ on first use."""
