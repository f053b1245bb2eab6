"""Finding the points at which a user's function raises, so that the others keep their values."""

from collections.abc import Callable, Iterator

import numpy as np
from qmcpy.util import ParameterWarning

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.calls import ALIGNED, FEWEST
from qmcpy_ais.model.problem import Problem, Response

Respond = Callable[[Array, Mask], Response]

# This package's own errors concern the function as a whole, so no point is to blame for them.
COMPLAINTS = (ParameterError, ParameterWarning)
# A function that raises at this many random points of the measure is taken to always raise.
_ORDINARY = 16
# A call is cut into this many, at multiples of `ALIGNED`: BLAS then rounds each row as before.
_PARTS = 4
# If this many single points of one call raise, one of them is run again, to rule out an outage.
_SUSPICIOUS = 8


def respond_once(problem: Problem, x: Array, flags: Mask) -> tuple[Response, int]:
    """The response, with NaN at any point that is known to have raised by its own fault.

    Only a model that takes one point at a time shows which those are. An outage of the model must
    not pass for their fault, so a few points may be run again. Also gives how many were.
    """
    if problem.point_by_point is None:
        return problem.respond(x, flags), 0
    (response, errors), spent = problem.point_by_point(x), 0
    if len(errors) >= _SUSPICIOUS:
        row, spent = [*errors][len(errors) // 2], 1
        if not problem.point_by_point(x[[row]])[1]:
            raise errors[row]
    if (last := len(x) - 1) in errors:
        sound = np.delete(x, [*errors], axis=0)[-1:]
        for point in sound if len(sound) else _ordinary_points(problem):
            spent += 1
            if not problem.point_by_point(point[None])[1]:
                break
        else:
            raise errors[last]
    return response, spent


def _ordinary_points(problem: Problem) -> Array:
    z = np.random.default_rng(0).standard_normal((_ORDINARY, problem.d))
    return problem.space.points(z)[0]


def around_errors(
    problem: Problem, x: Array, flags: Mask, error: Exception
) -> tuple[Response, int]:
    """The response to points on which a call raised, with NaN where they do so on their own.

    The error is raised again if no point is to blame: if the function always raises, or only at
    times, or only for some numbers of points. Also gives the evaluations that this took.
    """
    if problem.point_by_point:  # `respond_once` has found that no point is to blame
        raise error
    spent = 0

    def attempt(rows: Array) -> Response | None:
        nonlocal spent
        spent += max(len(rows), FEWEST)
        try:
            # Many functions drop an axis of length 1, or overwrite their argument.
            response = problem.respond(rows.repeat(FEWEST if len(rows) == 1 else 1, axis=0), flags)
        except COMPLAINTS:
            raise
        except Exception:
            return None
        return response.each(lambda part: part[..., : len(rows)])

    def pieces(rows: Array, blank: Response) -> Iterator[Response]:
        size = 1 if len(rows) <= ALIGNED else ALIGNED * -(-len(rows) // (ALIGNED * _PARTS))
        to_blame = False
        for start in range(0, len(rows), size):
            if response := attempt(part := rows[start : start + size]):
                yield response
            else:
                to_blame = True
                yield from pieces(part, blank) if len(part) > 1 else [blank]
        if not to_blame:
            raise error

    if not (sound := next(filter(None, map(attempt, _ordinary_points(problem)[:, None])), None)):
        raise error
    response = Response.join(list(pieces(x, sound.each(lambda part: np.full_like(part, np.nan)))))
    return response, spent


def counted(response: Response, on_error: str) -> Response:
    """An event's response, with each NaN as what the user wants it to count as."""
    if on_error == "raise" or response.safety_margin is None:
        return response
    failure, values, margin = on_error == "failure", response.values, response.safety_margin
    return response._replace(
        values=np.where(np.isnan(values), failure, values),
        safety_margin=np.where(np.isnan(margin), -np.inf if failure else np.inf, margin),
    )


def respond_counting(problem: Problem, x: Array, flags: Mask) -> Response:
    """`problem.respond` with its `on_error` applied, for QMCPy's criteria."""
    if problem.on_error == "raise":
        return problem.respond(x, flags)
    try:
        response = respond_once(problem, x.copy(), flags)[0]
    except COMPLAINTS:
        raise
    except Exception as error:
        response = around_errors(problem, x, flags, error)[0]
    return counted(response, problem.on_error)
