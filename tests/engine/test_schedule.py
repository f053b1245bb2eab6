"""The sizes of a stage's blocks."""

from hypothesis import given
from hypothesis import strategies as st

from qmcpy_ais.engine.schedule import first_block, next_block


@given(
    points=st.integers(1, 5000),
    copies=st.sampled_from([1, 2, 6, 16]),
    budget=st.integers(0, 10**6),
    limit=st.sampled_from([8, 1000, 2**20]),
    excess=st.floats(0, 1e30) | st.floats(1, 3),
    fixed=st.booleans(),
)
def test_blocks_tile_a_rectangle_and_spend_the_budget(points, copies, budget, limit, excess, fixed):
    iid, room, n = copies == 1, budget, 0
    block = first_block(points, copies, room, limit)
    while block:
        longer = block.copies == range(copies) and block.index.start == n
        wider = block.copies.start == copies and block.index == range(n)
        assert (longer or wider) and 0 < block.size <= room
        copies, n, room = block.copies.stop, block.index.stop, room - block.size
        assert iid or (n <= limit and n.bit_count() == 1)
        block = next_block(copies, n, excess, room, limit, fixed=fixed)
    assert room < (1 if iid else n or copies)


def test_a_near_miss_costs_less_than_a_doubling_unless_replications_are_fixed():
    assert next_block(16, 1024, 1.05, 2**30, 2**32, fixed=False).size < 16 * 1024 / 2
    assert next_block(16, 1024, 1.05, 2**30, 2**32, fixed=True).copies == range(16)
    assert next_block(16, 1024, 3.0, 2**30, 2**32, fixed=False).index == range(1024, 2048)
