"""What `pytest --seed-shift N` does: it gives the tests other random numbers.

A change to the library may change every random bit of a run, so no test may rest on a lucky
seed. The shift reaches the seed of every QMCPy sampler, that of `qa.ais`, and those that a test,
a doctest or a page of the manual gives to `np.random.default_rng`. Forked processes inherit it,
and other workers receive samplers that are already shifted.
"""

import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
import qmcpy as qp

TESTS = Path(__file__).parent
# The modules in these folders build the runs of stored files, whose seeds are in the files.
STORED = tuple(str(TESTS / folder) for folder in ("format_1", "format_2", "releases"))
# Shifts lie this far apart, so that tests that loop over seeds share none between two shifts.
STRIDE = 100_003
# A larger seed is the entropy of an earlier sampler, given back in order to repeat its points.
LARGEST_SEED = 2**32


def shift_seeds(shift):
    """Shift the seeds from now on, and return the patches that do so."""
    patches = pytest.MonkeyPatch()
    set_up_sampler, default_rng = qp.AbstractDiscreteDistribution.__init__, np.random.default_rng

    def shifted(seed):
        if type(seed) is not int or not 0 <= seed < LARGEST_SEED or _building_a_stored_run():
            return seed
        return seed + STRIDE * shift

    def set_up_shifted_sampler(self, dimension, replications, seed, *limits, **named_limits):
        set_up_sampler(self, dimension, replications, shifted(seed), *limits, **named_limits)

    def shifted_rng(seed=None):
        return default_rng(shifted(seed) if _chooses_its_seed(sys._getframe(1).f_code) else seed)

    patches.setattr(qp.AbstractDiscreteDistribution, "__init__", set_up_shifted_sampler)
    patches.setattr(np.random, "default_rng", shifted_rng)
    return patches


def _building_a_stored_run():
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_code.co_filename.startswith(STORED) for frame, _ in frames)


def _chooses_its_seed(caller):
    """The other generators of the package and of the workouts make constants, which must stay."""
    file = caller.co_filename
    in_a_test = file.startswith((str(TESTS), "<doctest")) or file.endswith(".md")
    return in_a_test or caller.co_name == "ais"
