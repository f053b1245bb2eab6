"""What QMCPy's multilevel criteria (Giles 2008) ask for: an integrand for each level."""

import inspect
from typing import Any

from qmcpy_ais.checks import ParameterError


def has_levels(integrand: Any) -> bool:
    """Say whether an integrand spawns finer paths, as `qp.FinancialOption` does."""
    return bool(integrand.dimension_at_level(1) > integrand.dimension_at_level(0))


def refuse_if_multilevel(integrand: Any) -> None:
    """Refuse a `spawn` that QMCPy has asked for, of an integrand that has no levels.

    A user's `spawn(0)` asks for the same integral on other points, and a multilevel criterion's
    asks for the coarsest level. The arguments are the same, so only the caller tells them apart.
    Unless it is refused here, the criterion fails with an error that names no cause.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name in ("spawn", "refuse_if_multilevel"):
        frame = frame.f_back
    # QMCPy itself spawns an integrand for nothing else.
    if frame and frame.f_globals.get("__name__", "").startswith("qmcpy."):
        raise ParameterError(
            f"This {type(integrand).__name__} cannot span levels, since it is made for paths of "
            f"{integrand.d} steps alone. A multilevel criterion takes qa.DriftShifted(option, "
            "drift) or qa.tune(option), if the option itself has levels."
        )
