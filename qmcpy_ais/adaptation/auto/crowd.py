"""Events with many regions, such as a series system with tens of components.

Such a crowd has no valley along any one direction, so a bump hovers between its regions instead of
splitting. And a widened point lies in several regions at once, so weights cannot show that one is
missing. Here single hits seed the regions, and geometry says which hits are explained.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.adaptation.auto.design_points import design_points, faces_at
from qmcpy_ais.adaptation.auto.region import Region, depths
from qmcpy_ais.adaptation.auto.scout import Strays, Sweep, lone_seeds
from qmcpy_ais.adaptation.auto.splitting import MOST_REGIONS
from qmcpy_ais.adaptation.auto.survey import Survey
from qmcpy_ais.arrays import Mask
from qmcpy_ais.estimation.sample import Sample

_POOR = 0.02
_CROWD = 3
_SEEDS_AT_ONCE = 4


def disperse(survey: Survey) -> None:
    """Replace a bump whose centre is not in the event by a bump in each region, if that helps."""
    regions, shares = survey.reached()
    wide = [r for r, s in zip(regions, shares, strict=True) if s > 0.05 and not r.is_face]
    hovering = [region for region in wide if not _is_hit(survey, region.bump.mean)]
    if not (hovering or (survey.sweep and not regions)):
        return
    # A shell, unlike a crowd, has no end of design points, and one wide bump fits it well enough.
    if hovering and all(r.efficiency > _POOR and not _has_faces(survey, r) for r in hovering):
        return
    if (survey.sweep or survey.search(1024)) and survey.sweep:
        before = survey.regions
        survey.regions = [region for region in regions if region not in hovering]
        _scatter(survey, _unexplained(survey, survey.sweep))
        if regions and _faces(survey) < 2:
            survey.regions = before
        else:  # they go on to whatever the others have left
            survey.climb([replace(region, settled=False, near=0) for region in hovering])


def recapture(survey: Survey) -> None:
    """Sweep until no new face turns up. If a limit comes first, note the share that is missing."""
    study, regions = survey.study, survey.reached()[0]
    if len(regions) < _CROWD or _faces(survey) < 0.6 * len(regions):
        return
    # The nearest region gets one widened point in fifty.
    width = max(min(float(np.linalg.norm(region.bump.mean)) for region in regions) / 2.3, 1.2)
    while study.affordable(study.room / 4) >= 256:
        known = _faces(survey)
        sweep = Sweep.run(study, width, int(min(max(128 * known, 1024), study.room / 4)))
        strays = _unexplained(survey, sweep)
        survey.missing = len(strays) / max(len(sweep.hits), 1)
        finished = _scatter(survey, strays)
        if _faces(survey) <= known:
            survey.missing *= not finished
            return


def sideways(survey: Survey) -> Strays | None:
    """A test for hits that lie beside or behind every far region, if a sweep has some.

    The weights of a poorly fitted bump are too wild to tell those from its own.
    """
    regions = survey.reached()[0]
    if not survey.sweep or any(r.bump.mean @ r.bump.mean < 9 or r.bump.rest > 1.1 for r in regions):
        return None

    def is_stray(hits: Sample) -> Mask:
        return survey.study.target.is_hit(hits) & (depths(hits.z, regions).max(1) < 0.25)

    event = len(survey.sweep.hits) < survey.sweep.count / 2
    return is_stray if event and is_stray(survey.sweep.hits).sum() > 1 else None


def _faces(survey: Survey) -> int:
    return sum(region.is_face for region in survey.reached()[0])


def _is_hit(survey: Survey, z: np.ndarray) -> bool:
    study = survey.study
    return not study.room or bool(study.target.is_hit(study.pilots.probe(z[None]))[0])


def _has_faces(survey: Survey, region: Region) -> bool:
    """Whether a few of a region's points lead to the same design points again and again."""
    if region.cloud is None or region.sample is None or region.sample.guide is None:
        return False
    points = design_points(survey.study, region.cloud.z[:16])
    return survey.study.pilots.d > 3 and 1 < len(faces_at(points)) < 0.8 * len(points)


def _unexplained(survey: Survey, sweep: Sweep) -> Sample:
    hits = sweep.hits.take(survey.study.target.is_hit(sweep.hits))
    return _short_of_regions(survey, hits.take(np.argsort(-hits.log_weight, kind="stable")))


def _short_of_regions(survey: Survey, hits: Sample) -> Sample:
    """The hits that lie beyond no region's near side."""
    far = [region for region in survey.reached()[0] if region.bump.mean @ region.bump.mean > 1]
    return hits.take(depths(hits.z, far).max(1, initial=0) < 0.8)


def _scatter(survey: Survey, strays: Sample) -> bool:
    """Climb from single hits. True if all are explained in the end, or lead nowhere new."""
    idle = 0
    while len(strays) and idle < 2:
        if len(survey.regions) >= MOST_REGIONS or survey.study.room < 2**11:
            return False
        known, faces = _faces(survey), []
        if strays.guide is not None:
            faces = faces_at(design_points(survey.study, strays.z[: 3 * _SEEDS_AT_ONCE]))
        survey.climb(faces or [Region(bump) for bump in lone_seeds(strays, _SEEDS_AT_ONCE)])
        strays = _short_of_regions(survey, strays.take(slice(_SEEDS_AT_ONCE, None)))
        idle = idle + 1 if _faces(survey) <= known else 0
    return True
