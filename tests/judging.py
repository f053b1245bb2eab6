"""How a random run is judged, so that a test passes on nearly every seed and can still fail.

The suite judges some two thousand runs, and should raise a false alarm in only a few of a hundred
sessions. So each assertion needs a false-alarm rate well below 1e-4. There are two kinds of claim.

What **every** run must do is judged on one run, by `holds`, `assert_near` or `assert_converged`. An
interval at alpha = 0.01 misses in one run of a hundred, so these allow `STRETCH` times as much.

What a run **usually** does is judged over several seeds, by the decorator `usually`: its cost, the
method that it chooses, its warnings, and that it is within the tolerance itself. In such a test, a
plain `assert` is of the second kind, and `require` and the helpers above stay of the first.

The fixture `judge` makes a test of correctness and a test of cost from one problem.

`pytest --seed-shift N` shows whether a test rests on its seed.
"""

import functools
import inspect
import itertools

import numpy as np
import pytest
from criteria import criterion

# With the usual 10 replications, an interval reaches 3.25 standard errors to each side. Student's
# t on 9 degrees of freedom passes 2.5 times that with a chance of 2e-5. A run that converges has
# an interval within its tolerance, so it misses by 2.5 tolerances more seldom still. For the 6
# replications of a run that spends a budget the chance is 2e-4, and for IID points it is 1e-10.
STRETCH = 2.5
# Wald's sequential sign test: seeds are tried until those that pass lead by the first number, or
# those that fail by the second. A claim that fails on 10% of all seeds raises a false alarm with a
# chance of 2e-8, and one that fails on 20% with 1e-5. One that fails on 90% is caught 99% of the
# time, and one that fails on 75% is caught 89% of the time.
LEAD_TO_PASS = 2
LEAD_TO_FAIL = 8
FIRST_SEED = 7
# It is so far above the usual costs that only a run that has lost its way meets it.
AMPLE_BUDGET = 2**24


class WrongAnswer(AssertionError):
    """A failure that no seed may show, so that `usually` does not excuse it."""


def require(condition, message):
    if not np.all(condition):
        raise WrongAnswer(message)


def tolerance_of(exact, options):
    return np.maximum(options.get("abs_tol", 0), options.get("rel_tol", 0) * np.abs(exact))


def covers(data, exact):
    """Whether the interval contains the value. It need not, so count or use `usually`."""
    return bool(np.all((data.comb_bound_low <= exact) & (exact <= data.comb_bound_high)))


def within_stretched(exact, low, estimate, high):
    """Whether the value is in an interval that is stretched about its estimate."""
    with np.errstate(invalid="ignore"):
        low = np.fmin(low, estimate - STRETCH * (estimate - low))
        high = np.fmax(high, estimate + STRETCH * (high - estimate))
    return bool(np.all((low <= exact) & (exact <= high)))


def holds(data, exact):
    """Whether the stretched interval contains the value, as it must on every seed."""
    return within_stretched(exact, data.comb_bound_low, data.solution, data.comb_bound_high)


def assert_holds(data, exact):
    require(holds(data, exact), f"The interval is far from {exact}.\n{data.summary()}")


def assert_log_evidence_holds(data, exact):
    ends = data.log_evidence_bound_low, data.log_evidence, data.log_evidence_bound_high
    require(within_stretched(exact, *ends), f"The log evidence {ends} is far from {exact}.")


def assert_near(solution, exact, **tolerance):
    """The solution of a run at this `abs_tol` or `rel_tol` is within the stretched tolerance."""
    error, allowed = np.abs(solution - np.asarray(exact)), tolerance_of(exact, tolerance)
    require(error <= STRETCH * allowed, f"{solution} is far from {exact} at {tolerance}.")


def assert_converged(data, exact, **options):
    """The run has converged, its error bar is within the tolerance, and its error is near that."""
    tolerance = {name: options[name] for name in ("abs_tol", "rel_tol") if name in options}
    require(data.status == "converged" and np.all(data.comb_flags), data.summary())
    assert_near(data.solution, exact, **tolerance)
    widest = 2.01 * tolerance_of(data.solution, tolerance)
    require(data.comb_bound_diff <= widest, f"The interval is too wide.\n{data.summary()}")


def converge(integrand, exact, **options):
    """The `data` of a run that converges to the right answer, without a warning."""
    data = criterion(integrand, **{"n_limit": AMPLE_BUDGET, **options}).integrate()[1]
    assert_converged(data, exact, **options)
    return data


def assert_usually(claim):
    """`claim(seed)` passes its assertions on most seeds, and gives a `WrongAnswer` on none."""
    lead = 0
    for count, seed in enumerate(itertools.count(FIRST_SEED), 1):
        try:
            claim(seed)
        except WrongAnswer:
            raise
        except (AssertionError, pytest.fail.Exception, Warning) as failure:
            lead -= 1
            if lead == -LEAD_TO_FAIL:
                failure.add_note(f"It failed on {(count - lead) // 2} of {count} seeds.")
                raise
        else:
            lead += 1
            if lead == LEAD_TO_PASS:
                return


def usually(test):
    """Decorate a test that takes a `seed`, and whose assertions hold for the median run."""

    @functools.wraps(test)
    def over_seeds(*arguments, **named):
        assert_usually(lambda seed: test(*arguments, seed=seed, **named))

    signature = inspect.signature(test)
    others = [each for each in signature.parameters.values() if each.name != "seed"]
    over_seeds.__signature__ = signature.replace(parameters=others)
    return over_seeds


@pytest.fixture(scope="module")
def runs_of_judged_tests():
    """The test of correctness and the test of cost of a problem share its runs."""
    return {}


@pytest.fixture(params=["correct", pytest.param("cost", marks=pytest.mark.cost)])
def judge(request, runs_of_judged_tests):
    """Make two tests of one problem, by one call of `judge(build, exact, most, **options)`.

    `build(seed)` gives the integrand. Both tests require that every run converges near `exact`.
    The test of correctness adds that the median run is within the tolerance. The test of cost adds
    that the median run takes at most `most` evaluations, and that `expect(data)` is true of it.
    The call returns the `data` of the first run.
    """
    other_parameters = request.node.callspec.id.replace(request.param, "", 1)
    runs = runs_of_judged_tests.setdefault((request.function, other_parameters), {})
    calls = itertools.count()

    def judge_problem(build, exact, most, expect=lambda data: True, **options):
        assert next(calls) == 0, "A test can judge only one problem. Parametrize it."

        def run(seed):
            if seed not in runs:
                runs[seed] = converge(build(seed), exact, **options)
            return runs[seed]

        def is_within_tolerance(seed):
            assert np.all(np.abs(run(seed).solution - exact) <= tolerance_of(exact, options))

        def is_cheap(seed):
            assert run(seed).n_total <= most
            assert expect(run(seed)), run(seed).summary()

        assert_usually(is_cheap if request.param == "cost" else is_within_tolerance)
        return runs[min(runs)]

    return judge_problem
