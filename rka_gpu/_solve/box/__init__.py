"""`solve` within a box. `plan.py` chooses among the direct solve, and the loop with a Gram matrix or without one."""
