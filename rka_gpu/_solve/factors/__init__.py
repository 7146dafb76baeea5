"""Dense factors of A or of some of its rows, and their inverses. Preconditioners and `box` build on them.

- `inverse.py` has the notation, and turns an inverse factor into an error bound.
- `of_gram.py` makes one from the Gram matrix of all rows, and `triangles.py` from a QR factor, at any rank.
- `of_sample.py` makes one from a sample of rows, and `of_rows.py` from AAᴴ for a wide A.
- `filtered.py` adapts one factor to a damping for each right-hand side.
"""
