"""Each feature at three sizes, against the few lines of NumPy or SciPy that would take its place.

`match.py` says what a feature hands over. `options.py` and `interfaces.py` have the features, each with its peer, and
`__main__.py` times them.
"""
