"""Random trials of the promise that each answer is right, or is reported as not converged.

The tests run a few seeds, and each module runs many as a script.
"""
