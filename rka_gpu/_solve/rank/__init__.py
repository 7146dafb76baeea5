"""The numerical rank of A and its null space: from a dense factor, from a sparse one, or from random probes.

With a dense factor:

- `cut.py` decides which singular values count as zero, and `cleaning.py` clears the null vectors of rounding errors.
- `dropped.py` bounds what the dropped directions could add to the fit.
- `singular.py` settles small singular systems with the fused kernel.

Where the rows differ much in size:

- `graded.py` tests whether heavy rows hide light ones.
- `staircase.py` is the direct solve if they do, and `second_solve.py` decides whether its x is taken.

With a sparse factor, or with none:

- `probe.py` drives random vectors towards Az = 0, and `evidence.py` makes a bound and a null space of the outcome.
- `search.py` spans that null space with few probes, and `pieces.py` does so component by component.
- `echelon.py` takes the null space from a factor's dependent columns, and `spanning.py` makes a basis of such vectors.
- `null_space.py` projects on a large null space, and `bases.py` has the forms in which its basis is held.
"""
