"""The order of a round. A phase stands for all its rows in the table, and a chore for itself."""

from enum import StrEnum

from qmcpy_ais.planner.tables import Phase


class Chore(StrEnum):
    """A chore is an item of the agenda that the planner does itself, with no recipe."""

    BEGIN_COVERING = "begin covering"
    REFINE = "refine"
    SEARCH = "search"
    SURVEY = "survey"
    TRY_INCUMBENT = "try the incumbent"
    PLAY_OFF = "play off"
    DECIDE = "decide"


# A round begins with this.
OPENING = (Phase.SHORTCUT, Chore.BEGIN_COVERING)
# This is repeated for as long as the search finds more.
ADDITION = (Phase.FALLBACK, Chore.REFINE, Chore.SEARCH)
# Every round ends with this, also one that a recipe has cut short.
CLOSING = (Chore.DECIDE, Phase.RESCUE)
# This follows once the integral is covered.
SELECTION = (
    Chore.SURVEY,
    Phase.FORECAST,
    Chore.TRY_INCUMBENT,
    Phase.CANDIDATE,
    Chore.PLAY_OFF,
    *CLOSING,
)
