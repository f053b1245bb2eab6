"""Telling whether a stored run is a run of this job, and naming what differs if it is not."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from qmcpy.util import ParameterWarning

from qmcpy_ais.arrays import Array, in_one_line
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine.state import Job
from qmcpy_ais.execution.references import ReferencePoints, distance, table
from qmcpy_ais.model.errors import Respond
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.proposals import Proposal

# Another machine, or another number of rows in a call, may round in another way.
_ROUNDING = 1e-10
# The same for a point of the measure, as a share of its distance from another.
_MEASURE_ROUNDING = 1e-8
# Before format 3, the map of a Gaussian measure in very different units was less exact.
_FORMER_ROUNDING = 1e-5
_SINGLE_PRECISION = 1e-5
_DEEPEST = 5
# A resumed run checks its integrand on this share of the evaluations that it keeps, and on at
# least this many points.
_CHECKED_SHARE = 1 / 8
_FEWEST_CHECKED = 16
_CURE = "Resume with what that run had, or leave out resume to start afresh."
_FORMER_MAP = (
    " If the measure is unchanged, and has a covariance in very different units, the release that "
    "wrote the file mapped it wrongly, and the run must start afresh."
)
_WORDS = {
    "d": "the dimension",
    "outputs": "the number of outputs",
    "shape": "the shape of the outputs",
    "measure": "the true measure",
    "sampler": "the sampler",
    "spawn_key": "the seed's spawn key (which proposal= changes too)",
}

# As `storage.records` has them.
Settings = dict[str, Any]


def settings(job: Job) -> Settings:
    """All that fixes a run but its integrand's values. Tolerances and limits may change."""
    problem, fixed = job.problem, np.random.SeedSequence(0)
    # Two points of no particular pattern, which every release computes alike.
    z = np.sin(np.arange(1.0, 2 * problem.d + 1) ** 2).reshape(2, -1)
    x, log_factor = problem.space.points(z)
    last = int(min(job.stream.limit, 2**10))
    points = job.stream.uniforms(fixed, range(1), range(last // 2, last // 2 + 1), frozenset())
    method = dict(
        item for name, value in job.strategy.arguments.items() for item in _describe(name, value)
    )
    method |= problem.question
    method |= job.estimand.settings
    return {
        "d": problem.d,
        "outputs": problem.outputs,
        "shape": tuple(map(int, problem.shape)),
        "measure": np.append(x, log_factor),
        "sampler": points.ravel(),
        "seed": tuple(map(int, np.ravel(np.asarray(job.seed.entropy)))),
        "spawn_key": tuple(map(int, job.seed.spawn_key)),
        "replications": job.replications and int(job.replications),
        "n_init": job.n_init,
        "method": tuple({"name": name, "value": value} for name, value in method.items()),
        "migrated": False,
    }


def _describe(name: str, value: Any, depth: int = _DEEPEST) -> Iterator[tuple[str, Any]]:
    """An argument of the user's, as text and arrays under dotted names. It may be any object."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        yield name, str(value)
    elif isinstance(value, Proposal):
        yield name, f"proposal {value.fingerprint():08x}"
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield name, value.astype(float)
    elif isinstance(value, tuple | list | dict):
        yield name, f"{len(value)} items"
        items = value.items() if isinstance(value, dict) else enumerate(value)
        for key, each in items if depth else ():
            yield from _describe(f"{name}[{key}]", each, depth - 1)
    else:
        yield name, getattr(value, "__name__", type(value).__name__)
        for field, each in _attributes(value).items() if depth else ():
            yield from _describe(f"{name}.{field}", each, depth - 1)


def _attributes(value: Any) -> dict[str, Any]:
    if hasattr(value, "__name__"):  # a function, a class or a module
        return {}
    if dataclasses.is_dataclass(value):
        fields = (field for field in dataclasses.fields(value) if field.compare)
        return {field.name: getattr(value, field.name) for field in fields}
    named = getattr(value, "__dict__", {})
    return {name: each for name, each in named.items() if not name.startswith("_")}


def differences(then: Settings, now: Settings) -> list[str]:
    """What differs, in words. A setting that only one side knows is from another release."""
    found, migrated, then, now = [], then["migrated"], _in_words(then), _in_words(now)
    then, now = ({"estimand": "mean"} | each for each in (then, now))
    if then.get("on_error") == "raise":  # a run that refused errors may go on counting them
        del then["on_error"]
    for name in (name for name in then if name in now):
        old, new = then[name], now[name]
        if name == _WORDS["measure"]:
            found += [f"{name} differs"] * (not _is_same_measure(old, new, migrated))
        elif isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
            if not _close(old, new):
                found.append(f"{name} differs")
        elif old != new:
            found.append(f"{name} was {old} and is now {new}")
    return found


def _in_words(settings: Settings) -> dict[str, Any]:
    """Each setting under the name by which a user knows it."""
    plain = settings.keys() - {"method", "migrated"}
    named = {_WORDS.get(name, name): value for name, value in settings.items() if name in plain}
    seed = settings["seed"][0] if len(settings["seed"]) == 1 else list(settings["seed"])
    return {each["name"]: each["value"] for each in settings["method"]} | named | {"seed": seed}


def _close(old: Any, new: Any) -> bool:
    alike = type(old) is type(new) and old.shape == new.shape
    return alike and np.allclose(old, new, rtol=_ROUNDING, atol=0, equal_nan=True)


def _is_same_measure(old: Array, new: Array, migrated: bool) -> bool:
    """By two points and the logs of their weights. Each coordinate counts in units of its own."""
    if old.shape != new.shape:
        return False
    count = 2 * ((old.size - 1) // 2)
    spread = np.tile(np.ptp(old[:count].reshape(2, -1), axis=0), 2)
    units = np.append(spread, 1 + abs(old[count:]))
    slack = units * (_FORMER_ROUNDING if migrated else _MEASURE_ROUNDING)
    return bool(np.isclose(old, new, rtol=1e-13, atol=np.nan_to_num(slack), equal_nan=True).all())


def check_settings(then: Settings, now: Settings, origin: str) -> None:
    """Refuse a run that had other settings."""
    if found := differences(then, now):
        hint = f" An unseeded sampler needs seed={_in_words(then)['seed']}."
        hint *= then["seed"] != now["seed"]
        if then["migrated"] and found == [f"{_WORDS['measure']} differs"]:
            hint = _FORMER_MAP
        raise ParameterError(f"{origin} is of another run: {'; '.join(found)}. {_CURE}{hint}")


def check_integrand(
    problem: Problem, stored: ReferencePoints, kept: int, respond: Respond, origin: str
) -> int:
    """Refuse a run of `kept` evaluations whose integrand had other values.

    Returns:
        The evaluations that this took.
    """
    known = stored.sample(max(int(_CHECKED_SHARE * kept), _FEWEST_CHECKED))
    flags = np.ones(len(known.response.values), dtype=bool)
    now = respond(known.x, flags)
    # Where the integrand was NaN or inf, it may have been mended. A control may have been unused.
    then, own = table(known.response), known.response.values[: problem.outputs]
    broken = np.isnan(then) | ~np.isfinite(own).all(0)
    if known.response.log_factor is not None:
        broken |= ~(known.response.log_factor < np.inf)
    apart = np.where(broken, 0, distance(known.response, now)).max(0)
    if apart.max() <= _ROUNDING:
        return len(known)
    # How far is the integrand from itself?
    again = ReferencePoints(known.x, respond(known.x[::-1], flags)).take(slice(None, None, -1))
    noise = distance(now, again.response).max()
    if apart.max() > _ROUNDING + 16 * noise:
        row = int(apart.argmax())
        x, old, new = map(_show, (known.x[row], then.T[row], table(now).T[row]))
        raise ParameterError(
            f"{origin} is of another integrand: at x = {x} that one gave {old}, and this one "
            f"gives {new}. {_CURE}"
        )
    if noise > _SINGLE_PRECISION:
        warnings.warn(
            "The integrand gives different values at the same point, so it cannot be told from "
            "another one. The run goes on, trusting that it is the same.",
            ParameterWarning,
            stacklevel=2,
        )
    return 2 * len(known)


def _show(numbers: np.ndarray) -> str:
    return in_one_line(numbers, digits=12, most=6)
