"""`solve`: choose a preconditioner, take steps with it, and stop when a bound on the error allows.

From a call to the core:

- `solver.py` has the public calls. `system.py` holds A, `problem.py` and `loss.py` check the other arguments, and
  `state.py` pickles a `Solver`.
- `driver.py` fits the targets (the columns of b) a `Block` at a time. `reading.py` reads the blocks, `block.py` defines
  them, `weights.py` weights A's rows, and `kept.py` caches what has been built for A.
- `targets.py` splits targets that differ in their weights or damping, and `core.py` solves for those that do not.

The core:

- `plan.py` chooses among the `preconditioners/`. It decides from `situation.py` and `survey.py`, at the prices of
  `costs.py` and `host_costs.py`. `factors/` and `sparse_gram.py` help to build a `factorization.py`.
- `loop.py` refines the iterate that `run.py` holds, by the steps of `conjugate.py` and `epochs.py`, until `stopping.py`
  accepts the bound of `error_bound.py`. `precise.py` computes residuals in extra precision.
- `fused.py` solves small systems and `dual.py` wide ones. `handover.py` gives the planner what they leave unsolved.
- `rank/` decides the rank, and `box/` handles bounds.

Around the core:

- `shared_damping.py`, and `shared_rows.py` with `design.py`, share work among targets that differ.
- `constrained.py` and `equalities.py` impose C x = d, and `robust/` fits other losses. `closing.py` checks their x.
- `intercept.py` adds a free constant, and `real_x.py` finds a real x for a complex system.
- `normal.py` solves the normal equations for any right-hand side.
"""
