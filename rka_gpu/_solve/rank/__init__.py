"""The numerical rank of A and its null space: from a dense factor, from a sparse one, or from random probes."""
