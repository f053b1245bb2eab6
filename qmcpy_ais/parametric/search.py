"""What a method learns from when its batch has next to no hit."""

from qmcpy_ais.estimation.sample import Hits
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.proposals import Normal

ENOUGH = 32
_SCALES = (1.5, 2.2, 3.3, 5.0, 7.5)
_MOST_ROUNDS = 8


def widen(pilots: Pilots, n: int) -> Hits | None:
    """Pilots of `n` points from ever wider normals, until one finds the integrand; then more."""
    for scale in _SCALES:
        if pilots.remaining < 4 * n:
            return None
        wide = Normal(pilots.d, scale=scale)
        found = [Hits.of(pilots.sample(wide, n))]
        if len(found[0]) < 4:
            continue
        wanted = max(2 * ENOUGH, 2 * pilots.d)
        while (
            sum(map(len, found)) < wanted and len(found) < _MOST_ROUNDS and pilots.remaining > 4 * n
        ):
            found.append(Hits.of(pilots.sample(wide, n)))
        return Hits.join(found)
    return None
