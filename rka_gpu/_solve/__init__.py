"""`solve`: choose a preconditioner, take steps with it, and stop when a bound on the error allows."""
