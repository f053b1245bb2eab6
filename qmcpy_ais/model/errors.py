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
# A function that raises at each of this number of random points is taken to raise everywhere.
_ORDINARY_POINTS = 16
# A call that has raised is cut into this number of parts. The cuts lie at multiples of `ALIGNED`,
# so that BLAS rounds each row as it did before.
_PARTS_OF_A_CALL = 4
# If this number of single points in one call raise, one of them is run again, to rule out an outage
# of the model.
_SUSPICIOUS_ERRORS = 8


def respond_once(problem: Problem, x: Array, flags: Mask) -> tuple[Response, int]:
    """Evaluate points, giving NaN at each point that is known to have raised by its own fault.

    Only a model that takes one point at a time shows which points have raised. An outage of the
    model must not pass for the fault of the points, so a few points may be run again.

    Returns:
        The response, and the number of extra evaluations.
    """
    if problem.point_by_point is None:
        return problem.respond(x, flags), 0
    response, errors = problem.point_by_point(x)
    spent = 0
    if len(errors) >= _SUSPICIOUS_ERRORS:
        # A point that works at the second try shows that the model was at fault.
        row = [*errors][len(errors) // 2]
        spent = 1
        if not problem.point_by_point(x[[row]])[1]:
            raise errors[row]
    last = len(x) - 1
    if last in errors:
        # The model may have broken down for good, so see that it still works at some other point.
        sound = np.delete(x, [*errors], axis=0)[-1:]
        for point in sound if len(sound) else _ordinary_points(problem):
            spent += 1
            if not problem.point_by_point(point[None])[1]:
                break
        else:
            raise errors[last]
    return response, spent


def _ordinary_points(problem: Problem) -> Array:
    """Return a few random points of the measure, which are the same at every call."""
    z = np.random.default_rng(0).standard_normal((_ORDINARY_POINTS, problem.d))
    return problem.space.points(z)[0]


def around_errors(
    problem: Problem, x: Array, flags: Mask, error: Exception
) -> tuple[Response, int]:
    """Evaluate points on which a call has raised, giving NaN at each one that raises on its own.

    The error is raised again if no point is to blame: if the function always raises, or only at
    times, or only for some numbers of points.

    Returns:
        The response, and the number of evaluations that the search took.
    """
    if problem.point_by_point:  # `respond_once` has found that no point is to blame
        raise error
    spent = 0

    def attempt(rows: Array) -> Response | None:
        """Return the response to some points, or `None` if the function raises."""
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
        """Cut up points that raised together, and yield each part's response or else `blank`."""
        size = (
            1 if len(rows) <= ALIGNED else ALIGNED * -(-len(rows) // (ALIGNED * _PARTS_OF_A_CALL))
        )
        to_blame = False
        for start in range(0, len(rows), size):
            part = rows[start : start + size]
            response = attempt(part)
            if response:
                yield response
            else:
                to_blame = True
                yield from pieces(part, blank) if len(part) > 1 else [blank]
        if not to_blame:
            raise error

    # The first ordinary point that works shows the shapes and the types of a response.
    attempts = map(attempt, _ordinary_points(problem)[:, None])
    sound = next(filter(None, attempts), None)
    if not sound:
        raise error
    blank = sound.each(lambda part: np.full_like(part, np.nan))
    response = Response.join(list(pieces(x, blank)))
    return response, spent


def counted(response: Response, on_error: str) -> Response:
    """Replace each NaN in an event's response by failure or by safety, as `on_error` asks."""
    if on_error == "raise" or response.safety_margin is None:
        return response
    failure = on_error == "failure"
    values = response.values
    margin = response.safety_margin
    return response._replace(
        values=np.where(np.isnan(values), failure, values),
        safety_margin=np.where(np.isnan(margin), -np.inf if failure else np.inf, margin),
    )


def respond_counting(problem: Problem, x: Array, flags: Mask) -> Response:
    """Call `problem.respond` and apply the problem's `on_error`. This serves QMCPy's criteria."""
    if problem.on_error == "raise":
        return problem.respond(x, flags)
    try:
        response = respond_once(problem, x.copy(), flags)[0]
    except COMPLAINTS:
        raise
    except Exception as error:
        response = around_errors(problem, x, flags, error)[0]
    return counted(response, problem.on_error)
