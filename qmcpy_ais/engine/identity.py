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

# The relative difference that counts as rounding. Another machine, or another number of rows in a
# call, may round in another way.
_ROUNDING = 1e-10
# The rounding of a point of the measure, as a share of its distance from a second point.
_MEASURE_ROUNDING = 1e-8
# That share in a file from before format 3. The map of a Gaussian measure in very different units
# was then less exact.
_FORMER_MEASURE_ROUNDING = 1e-5
# An integrand that differs from itself by a larger share than this is noisy. A smaller difference
# may be the rounding of single precision.
_SINGLE_PRECISION = 1e-5
# A noisy integrand may differ from its stored values by this many times its own noise.
_NOISE_FACTOR = 16
# A user's argument is described down to this many levels of items and attributes.
_MOST_DEPTH = 5
# A resumed run checks its integrand on this share of the evaluations that it keeps.
_CHECKED_SHARE = 1 / 8
# The fewest points that it checks, if the stored run has that many reference points.
_FEWEST_CHECKED = 16
# The advice that ends each refusal to resume.
_CURE = "Resume with what that run had, or leave out resume to start afresh."
# The further advice if nothing but the measure differs in a file from before format 3.
_FORMER_MAP_HINT = (
    " If the measure is unchanged, and has a covariance in very different units, the release that "
    "wrote the file mapped it wrongly, and the run must start afresh."
)
# The words by which messages name some of the settings.
_WORDS = {
    "d": "the dimension",
    "outputs": "the number of outputs",
    "shape": "the shape of the outputs",
    "measure": "the true measure",
    "sampler": "the sampler",
    "spawn_key": "the seed's spawn key (which proposal= changes too)",
}

# The fields of the settings are defined in `storage.records`.
Settings = dict[str, Any]


def settings(job: Job) -> Settings:
    """Return all that fixes a run, except the values of its integrand.

    Tolerances and limits are left out, since a resumed run may change them. The measure is known
    by where it maps two fixed points, and the sampler by one of its points under a fixed seed.
    """
    problem = job.problem
    # Two points of no particular pattern, which every release computes alike.
    z = np.sin(np.arange(1.0, 2 * problem.d + 1) ** 2).reshape(2, -1)
    x, log_factor = problem.space.points(z)
    fixed_seed = np.random.SeedSequence(0)
    index = int(min(job.stream.limit, 2**10)) // 2
    points = job.stream.uniforms(fixed_seed, range(1), range(index, index + 1), frozenset())
    method: dict[str, Any] = {}
    for name, value in job.strategy.arguments.items():
        method.update(_describe(name, value))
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


def _describe(name: str, value: Any, depth: int = _MOST_DEPTH) -> Iterator[tuple[str, Any]]:
    """Yield pairs of a dotted name and a text or an array, which describe a user's argument.

    The argument may be any object. Its items or attributes are followed for `depth` levels.
    """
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
    """Return the attributes that tell an object from others of its class, by name."""
    if hasattr(value, "__name__"):  # a function, a class or a module
        return {}
    if dataclasses.is_dataclass(value):
        fields = (field for field in dataclasses.fields(value) if field.compare)
        return {field.name: getattr(value, field.name) for field in fields}
    named = getattr(value, "__dict__", {})
    return {name: each for name, each in named.items() if not name.startswith("_")}


def differences(then: Settings, now: Settings) -> list[str]:
    """Return a phrase for each setting that differs between a stored run and this one.

    A setting that only one side knows is from another release, and is not compared.
    """
    default: Settings = {"estimand": "mean"}
    stored = default | _in_words(then)
    current = default | _in_words(now)
    if stored.get("on_error") == "raise":  # a run that refused errors may go on counting them
        del stored["on_error"]
    found = []
    for name, old in stored.items():
        if name not in current:
            continue
        new = current[name]
        if name == _WORDS["measure"]:
            if not _is_same_measure(old, new, then["migrated"]):
                found.append(f"{name} differs")
        elif isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
            if not _close(old, new):
                found.append(f"{name} differs")
        elif old != new:
            found.append(f"{name} was {old} and is now {new}")
    return found


def _in_words(settings: Settings) -> dict[str, Any]:
    """Return the settings in one flat dictionary, under the names by which a user knows them."""
    plain = settings.keys() - {"method", "migrated"}
    named = {_WORDS.get(name, name): value for name, value in settings.items() if name in plain}
    seed = settings["seed"][0] if len(settings["seed"]) == 1 else list(settings["seed"])
    return {each["name"]: each["value"] for each in settings["method"]} | named | {"seed": seed}


def _close(old: Any, new: Any) -> bool:
    """Return whether two settings are arrays of one shape that agree up to rounding."""
    alike = type(old) is type(new) and old.shape == new.shape
    return alike and np.allclose(old, new, rtol=_ROUNDING, atol=0, equal_nan=True)


def _is_same_measure(old: Array, new: Array, migrated: bool) -> bool:
    """Return whether two measures have mapped the two fixed points alike.

    Each array holds the coordinates of both points, and then the logs of their weights. Each
    coordinate counts in a unit of its own: the distance between the two points along it.
    """
    if old.shape != new.shape:
        return False
    coordinates = 2 * ((old.size - 1) // 2)  # one or two logs of weights follow them
    spread = np.tile(np.ptp(old[:coordinates].reshape(2, -1), axis=0), 2)
    units = np.append(spread, 1 + abs(old[coordinates:]))
    slack = units * (_FORMER_MEASURE_ROUNDING if migrated else _MEASURE_ROUNDING)
    return bool(np.isclose(old, new, rtol=1e-13, atol=np.nan_to_num(slack), equal_nan=True).all())


def check_settings(then: Settings, now: Settings, origin: str) -> None:
    """Raise `ParameterError` if a stored run had other settings. `origin` names that run."""
    found = differences(then, now)
    if not found:
        return
    hint = ""
    if then["migrated"] and found == [f"{_WORDS['measure']} differs"]:
        hint = _FORMER_MAP_HINT
    elif then["seed"] != now["seed"]:
        hint = f" An unseeded sampler needs seed={_in_words(then)['seed']}."
    raise ParameterError(f"{origin} is of another run: {'; '.join(found)}. {_CURE}{hint}")


def check_integrand(
    problem: Problem, stored: ReferencePoints, kept: int, respond: Respond, origin: str
) -> int:
    """Raise `ParameterError` if the integrand of a stored run had other values.

    Args:
        problem: The integral of this run.
        stored: Some points of the stored run, with the values that its integrand gave.
        kept: The evaluations of the stored run.
        respond: The function that evaluates the integrand of this run.
        origin: What a message calls the stored run.

    Returns:
        The evaluations that the check took.
    """
    known = stored.sample(max(int(_CHECKED_SHARE * kept), _FEWEST_CHECKED))
    flags = np.ones(len(known.response.values), dtype=bool)
    now = respond(known.x, flags)
    # Where the integrand was NaN or inf, it may have been mended. A control may have been unused.
    then = table(known.response)
    own_values = known.response.values[: problem.outputs]
    broken = np.isnan(then) | ~np.isfinite(own_values).all(0)
    if known.response.log_factor is not None:
        broken |= ~(known.response.log_factor < np.inf)
    apart = np.where(broken, 0, distance(known.response, now)).max(0)
    if apart.max() <= _ROUNDING:
        return len(known)
    # The difference may be noise. A second call, with the points in reverse, measures the noise.
    again = ReferencePoints(known.x, respond(known.x[::-1], flags)).take(slice(None, None, -1))
    noise = distance(now, again.response).max()
    if apart.max() > _ROUNDING + _NOISE_FACTOR * noise:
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
