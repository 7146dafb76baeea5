"""Proves and times the `cuda` back end on a machine with a GPU.

The work is split into *stages*, each of which runs in a process of its own and records its results as *rows* of one
report. A *rehearsal* runs them at tiny sizes on the tests' stand-in for the CUDA driver, and reports no timings.

- `__main__.py` is the command line, and `driver.py` starts the stages and shares out the time.
- `stage.py` is the process of one stage, and `stages/` has what each one does.
- `clock.py`, `problems.py` and `peers.py` have the timer, the systems and the other solvers.
- `summary.py` turns the report into a table and a plot.
"""
