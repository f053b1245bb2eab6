"""A generating vector for periodized coordinates, in place of QMCPy's default one.

The default vector was built for coordinates whose weights fall off fast. Periodizing makes a few of
them matter alike, and all their interactions too. The default then leaves strong frequencies on the
dual lattice, where no stopping criterion can see them.
"""

import copy
from typing import Any

import numpy as np
import qmcpy as qp

from qmcpy_ais.kernels.cbc import cbc_vector
from qmcpy_ais.model.samplers import has_default_vector

# The weight of each periodized coordinate. Those of the others fall off from there.
_WEIGHT = 0.3
# The most components that are searched. The others stay as they are.
_MOST_COMPONENTS = 32
# log₂ of the fewest points for which they are searched.
_LOG2_LEAST_POINTS = 8
# log₂ of the most. Their further digits extend the lattice as random digits would.
_LOG2_MOST_POINTS = 16


def suited(sampler: Any, periodic: frozenset[int]) -> Any:
    """Return a sampler for some periodized coordinates: a copy with a new vector, or the same one.

    A vector that the user has named always stays.
    """
    given = as_given(sampler)
    if not (periodic and isinstance(given, qp.Lattice) and has_default_vector(given)):
        return sampler
    order = sorted(range(given.d), key=lambda j: j not in periodic)[:_MOST_COMPONENTS]
    weights = _WEIGHT / np.maximum(np.arange(len(order)) - len(periodic) + 2, 1) ** 2
    vector = given.gen_vec[0].copy()
    vector[order] = cbc_vector(len(order), _LOG2_LEAST_POINTS, _LOG2_MOST_POINTS, weights)
    twin = copy.copy(given)
    twin.gen_vec = vector[None] % np.uint64(given.n_limit)
    twin.gen_vec_source = "CBC for the periodized coordinates"
    twin.given = given
    return twin


def as_given(sampler: Any) -> Any:
    """Return the user's own sampler, if `suited` has replaced it."""
    return getattr(sampler, "given", sampler)
