"""One preconditioner a file. None imports another, and none moves x.

Each has `offers(situation)`, which prices it. What it keeps between calls is in a class of its own, which it gets from
`situation.kept`. To add one, list it in `plan.PRECONDITIONERS`.
"""
