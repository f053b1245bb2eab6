"""Rules of thumb for how an error falls, which plan a run and never enter its interval."""

# A standard error times this factor is about the half-width of an interval.
HALF_WIDTH = 3.0
# The rate of an error at the next length tends to exceed its mean rate so far by this much.
QUICKENING = 0.1
# To cut the error of a point set by a factor takes that factor to this power in points.
WORK_EXPONENT = 1.2
# A larger excess than this factor counts as this one, so that its powers stay finite.
LARGEST_EXCESS = 1e9


def forecast(count: float, excess: float, independent: bool) -> float:
    """Return the evaluations that would cut the error of `count` of them by the factor `excess`."""
    return count * min(excess, LARGEST_EXCESS) ** (2 if independent else WORK_EXPONENT)
