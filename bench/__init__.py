"""The project's benchmarks, which are not part of the package. A *peer* is another solver that ours is timed against.

- `common.py` has the made-up problems and the timer, `tables.py` the real problems, and `peers.py` the peers on a CPU.
- `race.py` and `bounds.py` time `solve` against the peers, and `planner.py` against its own other plans.
- `features/`, `targets.py`, `estimators.py`, `ct.py` and `reading.py` time the other features against their peers.
- `paper.py` repeats the paper's experiments, and `momentum.py` measures what momentum adds to them.
- `scaling.py` measures the kernels and large systems, and `first_call.py` the start of a new process.
- `gpu/` checks and times the `cuda` back end on a GPU.
"""
