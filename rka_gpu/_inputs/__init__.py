"""What the caller passes: arrays and arguments, checked, and the matrix and right-hand sides made of them."""
