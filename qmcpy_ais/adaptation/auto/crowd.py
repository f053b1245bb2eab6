"""Events with tens of regions, such as a series system with many components.

Such a crowd has no valley along any one direction, so a bump hovers between its regions instead of
splitting. And a widened point lies in several regions at once, so weights cannot show that one is
missing. Here single hits seed the regions, and geometry says which hits are explained.
"""

import numpy as np

from qmcpy_ais.adaptation.auto.regions import MOST_REGIONS
from qmcpy_ais.adaptation.auto.scout import Sweep, lone_seeds
from qmcpy_ais.adaptation.auto.survey import Survey
from qmcpy_ais.adaptation.sample import Sample

_POOR = 0.04
_CROWD = 4
_SEEDS_AT_ONCE = 4


def disperse(survey: Survey) -> None:
    """Replace a poor fit about a centre that is not in the event by a bump in each region."""
    regions, shares = survey.reached()
    poor = [
        r.bump.mean
        for r, s in zip(regions, shares, strict=True)
        if s > 0.1 and r.efficiency < _POOR
    ]
    lost = not regions and survey.sweep is not None
    if not (lost or not _are_hits(survey, poor)):
        return
    if (survey.sweep or survey.search(1024)) and survey.sweep:
        before = survey.regions
        survey.regions = [region for region in regions if region.efficiency >= _POOR]
        _scatter(survey, _unexplained(survey, survey.sweep))
        survey.regions = survey.regions if survey.reached()[0] else before


def recapture(survey: Survey) -> float:
    """Sweep until no new region turns up.

    Returns:
        0, or if the allowance or the limit on regions came first, the share of the event that
        seems to be missing.
    """
    study, missing = survey.study, 0.0
    regions = survey.reached()[0]
    if len(regions) < _CROWD or _are_hits(survey, [np.zeros(study.lab.d)]):
        return 0.0
    # The nearest region gets one widened point in fifty.
    width = max(min(float(np.linalg.norm(region.bump.mean)) for region in regions) / 2.3, 1.2)
    while study.affordable(study.room / 4) >= 256:
        known = len(survey.reached()[0])
        sweep = Sweep.run(study, width, int(min(128 * known, study.room / 4)))
        strays = _unexplained(survey, sweep)
        missing = len(strays) / max(len(sweep.hits), 1)
        finished = _scatter(survey, strays)
        if len(survey.reached()[0]) <= known:
            return 0.0 if finished else missing
    return missing


def _are_hits(survey: Survey, points: list[np.ndarray]) -> bool:
    study = survey.study
    if not 0 < len(points) <= study.room:
        return True
    return bool(study.target.is_hit(study.lab.probe(np.array(points))).all())


def _unexplained(survey: Survey, sweep: Sweep) -> Sample:
    return _short_of_regions(survey, sweep.hits.take(survey.study.target.is_hit(sweep.hits)))


def _short_of_regions(survey: Survey, hits: Sample) -> Sample:
    """The hits that lie beyond no region's near side."""
    means = np.reshape([region.bump.mean for region in survey.reached()[0]], (-1, hits.z.shape[1]))
    return hits.take((hits.z @ means.T < 0.85 * (means**2).sum(1)).all(1))


def _scatter(survey: Survey, strays: Sample) -> bool:
    """Climb from single hits. True if all are explained in the end, or lead nowhere new."""
    idle = 0
    strays = strays.take(np.argsort(-strays.log_weight, kind="stable"))
    while len(strays) and idle < 2:
        if len(survey.regions) >= MOST_REGIONS or survey.study.room < 2**11:
            return False
        known = len(survey.reached()[0])
        survey.climb(lone_seeds(strays, _SEEDS_AT_ONCE))
        strays = _short_of_regions(survey, strays.take(slice(_SEEDS_AT_ONCE, None)))
        idle = idle + 1 if len(survey.reached()[0]) <= known else 0
    return True
