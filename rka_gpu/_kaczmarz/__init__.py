"""Randomized Kaczmarz with Averaging (RKA): the paper's method, and what this library adds to it.

In reading order:

- `algorithm1.py`: the paper's update, in plain NumPy.
- `rka.py`: the public function. `arguments.py` checks what it is given, and `chunks.py` drives its run.
- `iteration.py`: the update in general, with batches, momentum and bounds.
- `sampling.py`, `scheme.py`: the random draws; the probabilities and the weights.
- `tuning.py`: the parameters that the caller leaves open. It takes α from `spectrum.py`, β from `momentum.py` and q
  from `choice_of_q.py`.
- `settling.py`: whether x has settled, on the evidence of `probe.py` and `correction.py`.
- `quantile.py`, `inliers.py`: the checks on a run that ignores corrupted rows.
- `engine.py`: RKA as a building block of `solve`.

The *mean step* H is the matrix for which an iteration takes the error e to (I − α H) e, on average. With the paper's
usual sampling and weights it is AᴴA / ‖A‖_F², and s_min and s_max are its least nonzero and its largest eigenvalue.
"""
