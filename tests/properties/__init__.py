"""Random trials of the promise. The tests run a few seeds, and each module runs many as a script."""
