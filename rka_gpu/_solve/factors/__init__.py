"""Dense factors of A or of some of its rows, and their inverses. Preconditioners and `box` build on them."""
