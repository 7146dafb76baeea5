"""One preconditioner a file. Each has `offers(situation)`, which prices it, and builds a `base.Preconditioner`."""
