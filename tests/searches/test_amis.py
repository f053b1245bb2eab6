"""When the refitting of a posterior stops."""

import pytest

from qmcpy_ais.searches.amis import Refitting


@pytest.mark.parametrize("overstated", [-0.3, -0.03, 0.05])
def test_a_mass_that_rests_on_a_few_points_does_not_hide_later_growth(overstated):
    draws = iter([(0.02, overstated), (0.4, -0.13), (0.8, -0.05), (0.9, 0.0), (0.9, 0.0), (0.9, 1)])

    class Scripted(Refitting):
        """Its draws have these effective shares and log masses."""

        def __init__(self):
            self.fit = self._drawn = None
            self._draws = [(None, range(2048))]

        def draw(self):
            efficiency, self._log_mass = next(draws)
            return efficiency

        def _weighed(self):
            return None, None, True

        def _refit(self, points, counts, stalled):
            pass

    Scripted().improve()
    assert list(draws) == [(0.9, 1)]
