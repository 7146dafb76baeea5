"""`solve` is right with any mix of options and forms of A, under bad scaling, singular targets and left-out rows.

`python -m tests.properties.promise_options FIRST LAST [BACKEND]` runs many trials.
"""

import tempfile
from pathlib import Path

import numpy as np

from rka_gpu import Status
from tests.properties.promise import Outcome, run_many
from tests.support import options


def draw(seed):
    """The case, and whether A with all its rows is well conditioned."""
    rng = np.random.default_rng([47, seed])
    chosen = {name: values[rng.integers(len(values))] for name, values in options.OPTIONS.items()}
    chosen |= {name: chosen[name] and rng.random() < 0.3 for name in ("rcond", "tol", "q")}
    if options.is_refused(chosen) and rng.random() < 0.8:
        chosen |= {"rcond": False, "dtype": [np.float64, np.float32][rng.random() < 0.3]}
    elif options.is_refused(chosen):
        chosen |= {"bounds": None, "loss": "linear", "constraints": False}
    form = str(rng.choice(options.FORMS, p=[0.45, 0.15, 0.1, 0.1, 0.2]))
    m, n = int(rng.choice([5, 14, 40, 120])), int(rng.choice([1, 3, 6, 11]))
    condition = float(rng.choice([1, 30, 30, 1e3]))
    singular, scaled = rng.random() < 0.3, rng.random() < 0.5
    case = options.draw(rng, chosen, form, m, n, condition, singular, scaled, rng.choice([0.1, 0.4, 0.8]))
    if form != "operator" and rng.random() < 0.3:
        huge = [1e20, -3.4e38] + [1e300] * (chosen["dtype"] is not np.float32)
        case.no_data = rng.choice(huge + [np.nan] * (chosen["gaps"] and not chosen["solver"]))
        case.no_data = None if chosen["solver"] and abs(case.no_data) > 1e100 else case.no_data
    return case, condition <= 30 and not singular and m > n


def trial(seed, backend):
    case, well_conditioned = draw(seed)
    with tempfile.TemporaryDirectory() as folder:
        statuses, worst = options.check(case, *options.call(case, backend, Path(folder), seed))
    short = any(status not in (Status.CONVERGED, Status.NO_DATA) for status in statuses)
    kind = "well conditioned" if well_conditioned else "other"
    return Outcome(f"{kind}, {'SHORT' if short else 'converged'}", worst, [f"{case.chosen['loss']} {case.form}"])


if __name__ == "__main__":
    run_many(trial, "what is allowed,")
