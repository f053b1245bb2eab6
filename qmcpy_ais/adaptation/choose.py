"""From the names or objects that a user gives to a strategy."""

from typing import Any

from qmcpy_ais.adaptation.auto import Auto
from qmcpy_ais.adaptation.protocol import Strategy
from qmcpy_ais.checks import as_choice
from qmcpy_ais.proposals import Proposal


def choose_strategy(
    family: Any, objective: Any, optimizer: Any, start: Proposal | None, problem: Any
) -> Strategy:
    """The strategy for a combination, or an error that lists those that make sense."""
    as_choice("objective", objective, ["variance"])
    as_choice("optimizer", optimizer, ["saa"])
    return Auto(as_choice("family", family, ["auto", "axis", "mixture"]), start)
