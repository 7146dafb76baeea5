"""Each feature at three sizes, against the few lines of NumPy or SciPy that would take its place."""
