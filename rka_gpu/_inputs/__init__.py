"""The caller's arrays and arguments, checked, and the matrix and right-hand sides that are made of them.

Inside, everything is a batch of B systems with k *targets* (right-hand sides) each. A is (L, m, n), where L is B, or 1
if the systems share A. An *adopted* array is the caller's, as a NumPy, SciPy or CuPy array of numbers.

What the algorithms work on:

- `matrix.py`: A with its weights and damping. Start here.
- `shard.py`, `group.py`: the rows that one MPI rank holds, and the reductions over the ranks.
- `right_sides.py`, `units.py`: b and x0 scaled for one run, and the way back to the caller's units.
- `derived.py`: matrices that are made from A, such as its adjoint.
- `pattern.py`, `links.py`: the sparsity pattern of A, and the connected components of its columns.

How the caller's arguments get there:

- `arrays.py`, `containers.py`: adopting an array of any library, and handing x back in kind.
- `loading.py`: placing A on a back end.
- `layout.py`, `per_row.py`: folding the caller's shapes into the batch, and reading b or its weights in blocks.
- `cube.py`, `labels.py`: matching xarray's dimensions by name, and warning of labels in another order.
- `checks.py`, `damping.py`, `box.py`: scalar arguments, `damp` and `bounds`.
- `budget.py`, `memory.py`: the memory that a call needs, and what the host has free.
"""
