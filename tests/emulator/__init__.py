"""Runs the unmodified sources in kernels/ on the CPU, under the real `cuda` back end.

device.h and scheduler.cpp execute a kernel, `program` compiles one, and `double` stands in for CuPy.
"""

from .double import Gpu, installed
from .program import KernelFault

__all__ = ["Gpu", "KernelFault", "installed"]
