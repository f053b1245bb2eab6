"""The sizes of a stage's blocks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmcpy_ais.estimators.base import StageSoFar
from qmcpy_ais.estimators.lattice_rule import LatticeRule
from qmcpy_ais.estimators.schedule import first_block, next_block
from qmcpy_ais.proposals import Chain


@given(
    points=st.integers(1, 5000),
    copies=st.sampled_from([1, 2, 6, 16]),
    budget=st.integers(0, 10**6),
    limit=st.sampled_from([8, 1000, 2**20]),
    excess=st.floats(0, 1e30) | st.floats(1, 3),
    fixed=st.booleans(),
    rate=st.floats(0.5, 1.5),
    overhead=st.sampled_from([0, 100, 8000]),
)
def test_blocks_tile_a_rectangle_and_spend_the_budget(
    points, copies, budget, limit, excess, fixed, rate, overhead
):
    iid, room, n = copies == 1, budget, 0
    block = first_block(points, copies, room, limit)
    while block:
        longer = block.copies == range(copies) and block.index.start == n
        wider = block.copies.start == copies and block.index == range(n)
        assert (longer or wider) and 0 < block.size <= room
        copies, n, room = block.copies.stop, block.index.stop, room - block.size
        assert iid or (n <= limit and n.bit_count() == 1)
        block = next_block(copies, n, excess, rate, room, limit, fixed=fixed, overhead=overhead)
    assert room < (1 if iid else n or copies)


def after(copies, n, excess, rate=1.0, fixed=False, overhead=0):
    return next_block(copies, n, excess, rate, 2**30, 2**32, fixed=fixed, overhead=overhead)


def test_a_near_miss_costs_less_than_a_doubling_unless_replications_are_fixed():
    assert after(16, 1024, 1.05).size < 16 * 1024 / 2
    assert after(16, 1024, 1.05, fixed=True).copies == range(16)
    assert after(16, 4096, 2.0).index == range(4096, 8192)


def test_a_short_stage_jumps_to_its_goal_and_a_long_one_lets_the_strategy_look_in():
    assert after(8, 128, 15.0, overhead=4000).index == range(128, 2048)
    assert after(8, 2**14, 15.0).index == range(2**14, 2**16)


def test_a_slow_rate_adds_replications_where_a_fast_one_adds_points():
    assert after(8, 4096, 1.9, rate=0.5).copies.start == 8
    assert after(8, 4096, 1.9, rate=1.2).index == range(4096, 8192)


def test_no_block_is_much_smaller_than_its_fixed_cost():
    assert after(8, 128, 1.01).size < 512 <= after(8, 128, 1.01, overhead=4000).size


@pytest.mark.parametrize(
    ("excess", "room", "fixed", "copies", "index"),
    [
        (2.0, 10**6, False, range(3, 4), range(256)),
        (50.0, 10**6, False, range(3), range(256, 512)),
        (np.inf, 10**6, False, range(3), range(256, 512)),
        (2.0, 10**6, True, range(3), range(256, 512)),
        (50.0, 600, False, range(3, 5), range(256)),
    ],
)
def test_a_lattice_rule_adds_shifts_only_where_that_is_enough(excess, room, fixed, copies, index):
    rule = LatticeRule(Chain(2), lambda: None, copies=3, points=768, rate=2)
    block = rule.next_block(StageSoFar(3, 256, excess, 1, room, 2**20, fixed, overhead=0))
    assert (block.copies, block.index) == (copies, index)
