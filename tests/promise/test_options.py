"""`solve` is right with every pair of its options, on every form of A and every back end."""

import itertools

import numpy as np
import pytest

from rka_gpu import Status
from tests.properties import promise_options
from tests.support import options
from tests.support.options import FORMS, OPTIONS, is_refused
from tests.support.problems import slow

DEFAULTS = {name: values[0] for name, values in OPTIONS.items()}
SETTINGS = [(name, value) for name, values in OPTIONS.items() for value in values[1:]]
#: Each has two options that are not at their defaults.
PAIRS = [DEFAULTS | dict(pair) for pair in itertools.combinations(SETTINGS, 2) if pair[0][0] != pair[1][0]]


def pairs_in(chosen):
    return set(itertools.combinations(chosen.items(), 2))


def covering():
    """A few calls with many options each, among which every pair that is taken occurs."""
    rng, calls = np.random.default_rng(0), []
    wanted = set().union(*(pairs_in(chosen) for chosen in PAIRS if not is_refused(chosen)))
    while wanted:
        drawn = ({name: values[rng.integers(len(values))] for name, values in OPTIONS.items()} for _ in range(400))
        calls.append(
            max((each for each in drawn if not is_refused(each)), key=lambda each: len(pairs_in(each) & wanted))
        )
        wanted -= pairs_in(calls[-1])
    return calls


def run(calls, form, backend, folder):
    for number, chosen in enumerate(calls):
        case = options.draw(np.random.default_rng([number, FORMS.index(form)]), chosen, form, m=16, n=3)
        statuses, _ = options.check(case, *options.call(case, backend, folder))
        assert set(statuses) == {Status.CONVERGED}, chosen


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("host", ["numpy", slow("cpu")])
def test_each_pair_alone(form, host, tmp_path):
    run([chosen for chosen in PAIRS if not is_refused(chosen)], form, host, tmp_path)


@pytest.mark.parametrize("form", FORMS)
def test_each_pair_among_others(form, native, tmp_path):
    run(covering(), form, native, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_each_pair_among_others_on_the_stand_in(form, gpu, tmp_path):
    run(covering(), form, "cuda", tmp_path)


@pytest.mark.parametrize("form", FORMS)
def test_what_is_refused_says_why(form, tmp_path):
    for chosen in filter(is_refused, PAIRS):
        with pytest.raises((ValueError, TypeError), match="rcond" if chosen["rcond"] else "real system"):
            options.call(options.draw(np.random.default_rng(0), chosen, form), "numpy", tmp_path)


@pytest.mark.parametrize("first", range(0, 200, 25))
def test_the_promise(first):
    outcomes = [promise_options.trial(seed, "numpy").status for seed in range(first, first + 25)]
    assert "well conditioned, SHORT" not in outcomes
