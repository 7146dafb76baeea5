"""Readings from NVIDIA's management library. Any of them may be unsupported, and is then None."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Nvml:
    """A connection to NVML, which gives None for every reading if the library cannot be started."""

    def __init__(self) -> None:
        self.library: Any = None
        #: Why the library could not be started, or None if it was.
        self.problem: str | None = None
        try:
            library = importlib.import_module("pynvml")
        except ImportError:
            self.problem = "nvidia-ml-py is not installed"
            return
        try:
            library.nvmlInit()
            self.library = library
        except library.NVMLError as error:
            self.problem = str(error)

    def read(self, function: str, *arguments: Any) -> Any:
        """Return the result of the NVML function of that name, or None if it fails or some argument is None."""
        if self.library is None or any(argument is None for argument in arguments):
            return None
        try:
            return getattr(self.library, function)(*arguments)
        except self.library.NVMLError:
            return None

    def handles(self) -> list[Any]:
        """Return a handle for each GPU."""
        count = self.read("nvmlDeviceGetCount") or 0
        return [self.read("nvmlDeviceGetHandleByIndex", i) for i in range(count)]

    def handle(self, pci_bus_id: str) -> Any:
        """Return the handle of the GPU at a PCI address. An index would not do: CUDA and NVML count differently."""
        return self.read("nvmlDeviceGetHandleByPciBusId", pci_bus_id)

    def energy(self, handle: Any) -> float | None:
        """Return the joules that the GPU has used since the driver was loaded."""
        millijoules = self.read("nvmlDeviceGetTotalEnergyConsumption", handle)
        return None if millijoules is None else millijoules / 1000

    def describe(self, handle: Any) -> dict[str, Any]:
        """Return the GPU's name and memory, and its clock rates and power at this moment."""
        memory = self.read("nvmlDeviceGetMemoryInfo", handle)
        milliwatts = self.read("nvmlDeviceGetPowerUsage", handle)
        return {
            "name": self.read("nvmlDeviceGetName", handle),
            "memory_bytes": None if memory is None else int(memory.total),
            "sm_mhz": self.read("nvmlDeviceGetClockInfo", handle, getattr(self.library, "NVML_CLOCK_SM", None)),
            "memory_mhz": self.read("nvmlDeviceGetClockInfo", handle, getattr(self.library, "NVML_CLOCK_MEM", None)),
            "watts": None if milliwatts is None else milliwatts / 1000,
        }


@contextmanager
def opened() -> Iterator[Nvml]:
    """Yield a connection to NVML, and shut it down afterwards."""
    nvml = Nvml()
    try:
        yield nvml
    finally:
        nvml.read("nvmlShutdown")
