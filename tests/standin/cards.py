"""The cards that the stand-in can pose as. Figures are from NVIDIA's data sheets and CUDA's programming guide."""

from typing import NamedTuple


class Card(NamedTuple):
    name: str
    capability: int
    processors: int
    memory: int
    shared_per_processor: int
    threads_per_processor: int
    memory_khz: int
    bus_bits: int
    clock_khz: int
    single_to_double: int  # how many times slower FP64 is than FP32
    shared_per_block: int = 48 << 10
    cooperative: bool = True

    @property
    def reserved_shared(self):
        """What the driver itself takes from each block."""
        return 1024 if self.capability >= 80 else 0

    def resident_blocks(self, threads, shared_bytes):
        """On one SM, as far as threads and shared memory decide."""
        by_memory = self.shared_per_processor // max(shared_bytes + self.reserved_shared, 1)
        return min(self.threads_per_processor // threads, by_memory, 16)

    def attributes(self):
        """By the names that follow `cudaDevAttr`."""
        return {
            "MaxThreadsPerBlock": 1024,
            "MaxSharedMemoryPerBlock": self.shared_per_block,
            "MaxSharedMemoryPerMultiprocessor": self.shared_per_processor,
            "ReservedSharedMemoryPerBlock": self.reserved_shared,
            "MaxThreadsPerMultiProcessor": self.threads_per_processor,
            "MultiProcessorCount": self.processors,
            "WarpSize": 32,
            "ComputeCapabilityMajor": self.capability // 10,
            "ComputeCapabilityMinor": self.capability % 10,
            "CooperativeLaunch": int(self.cooperative),
            "ClockRate": self.clock_khz,
            "MemoryClockRate": self.memory_khz,
            "GlobalMemoryBusWidth": self.bus_bits,
            "SingleToDoublePrecisionPerfRatio": self.single_to_double,
        }


T4 = Card("T4", 75, 40, 16 << 30, 64 << 10, 1024, 5_001_000, 256, 1_590_000, 32)
RTX_4090 = Card("RTX 4090", 89, 128, 24 << 30, 100 << 10, 1536, 10_501_000, 384, 2_520_000, 64)
H100 = Card("H100", 90, 132, 80 << 30, 228 << 10, 2048, 2_619_000, 5120, 1_980_000, 2)
#: Two of an H100's SMs with their share of its bus, so that a small matrix already fills it.
SMALL = H100._replace(name="small", processors=2, memory=8 << 30, bus_bits=80)
