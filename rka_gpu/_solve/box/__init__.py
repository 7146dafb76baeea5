"""`solve` within a box: the loop, and its steps with a dense factor and without one."""
