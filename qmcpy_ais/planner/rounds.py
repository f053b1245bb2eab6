"""A round of learning, as an agenda that is worked off one step at a time.

A round first covers the integral with components, unless a shortcut does: see `covering`. It then
tries candidates on those components, and chooses one: see `selection`.

Each step ends after one search or one recipe that has evaluated something. A checkpoint therefore
holds the round as a value, and needs a journal only for the step in progress.
"""

from collections.abc import Callable
from dataclasses import replace

from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.planner import covering, selection
from qmcpy_ais.planner.agenda import OPENING, Chore
from qmcpy_ais.planner.memory import Round
from qmcpy_ais.planner.tables import Phase, Row, Table

# What the planner does itself.
_CHORES: dict[str, Callable[[Round, Table, PilotBudget], Round]] = {
    Chore.BEGIN_COVERING: covering.begin,
    Chore.REFINE: covering.add_components,
    Chore.SEARCH: covering.search,
    Chore.SURVEY: selection.survey,
    Chore.TRY_INCUMBENT: selection.try_incumbent,
    Chore.PLAY_OFF: selection.play_off,
    Chore.DECIDE: selection.decide,
}
# How it deals with a recipe in each phase. The yardsticks are a part of `covering.add_components`.
_TURNS: dict[str, Callable[[Round, Row, PilotBudget], Round]] = {
    Phase.SHORTCUT: covering.ask_shortcut,
    Phase.FALLBACK: covering.ask_fallback,
    Phase.FORECAST: selection.ask_forecast,
    Phase.CANDIDATE: selection.ask_candidate,
    Phase.RESCUE: selection.ask_rescue,
}


def opened(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Round:
    """Open a round that may spend this budget. Any leads of the findings have prompted it."""
    since = budget.pilots.spent
    return Round(incumbent, findings, OPENING, budget.until, since, prompted=bool(findings.leads))


def advanced(current: Round, table: Table, pilots: Pilots, target: Target) -> Round:
    """Work off the agenda, up to the end of the first item that evaluates something."""
    rows = {row.name: row for row in table.rows}
    spent = pilots.spent
    while current.agenda and pilots.spent == spent:
        name = current.agenda[0]
        current = replace(current, agenda=current.agenda[1:])
        budget = PilotBudget(pilots, target, current.until, current.since)
        if name in _CHORES:
            current = _CHORES[name](current, table, budget)
        elif row := rows.get(name):
            current = _turn(current, row, budget)
        else:  # a phase, which stands for its rows
            names = (each.name for each in table.in_phase(name))
            current = replace(current, agenda=(*names, *current.agenda))
    return current


def _turn(current: Round, row: Row, budget: PilotBudget) -> Round:
    """Give a recipe one step. It stays at the head of the agenda for as long as it has a sequel."""
    if current.sequel:
        row = row._replace(recipe=current.sequel, when=None)
    current = _TURNS[row.phase](replace(current, sequel=None), row, budget)
    return replace(current, agenda=(row.name, *current.agenda)) if current.sequel else current
