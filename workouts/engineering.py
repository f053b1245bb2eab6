"""The parts of `reliability` that set us beside the methods which engineers use in OpenTURNS."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.problems import RELIABILITY, Example
from workouts import harness, peers
from workouts.field import more_reliability, systems
from workouts.peers import Answer, Method, Task

BUDGETS = (500, 2000, 16384)
_PEER_SECONDS = 2.0
# FORM and directional sampling call the model one point at a time, and stop after so long.
_MOST_SECONDS = 8.0
# The references' own relative error.
_SLACK = 5e-4


def _example(case: Any) -> Example:
    d = case.build(qp.DigitalNetB2).d
    return Example(case.name, d, case.reference, lambda sampler: case.build(lambda _: sampler))


def _catalogue(*names: str) -> list[Example]:
    every = RELIABILITY | {each.name: each for each in more_reliability.EXAMPLES}
    return [every[name] for name in names]


def smooth() -> dict[str, list[Example]]:
    """Events with one region and a smooth limit state. The last were not in view in tuning."""
    return {
        "systems": [_example(case) for case in systems.CASES if case.kind.startswith("smooth")],
        "twelve": _catalogue("RP8", "RP22", "RP31", "RP54", "RP63", "RP107", "axial_beam"),
        "held out": _catalogue("RP14", "RP24", "RP38", "r_minus_s"),
    }


class Counted:
    """An event in standard normal space, as OpenTURNS takes it, and its evaluations."""

    def __init__(self, integrand: Any, seed: int) -> None:
        import openturns as ot

        ot.Log.Show(ot.Log.NONE)
        ot.RandomGenerator.SetSeed(seed)
        self.start = time.process_time()
        self.safety_margin, self.d, self.n = (
            peers.on_normals(integrand, "safety_margin"),
            integrand.d,
            0,
        )
        function = ot.PythonFunction(self.d, 1, func_sample=self._evaluate)
        forward = ot.NonCenteredFiniteDifferenceGradient(1e-6, function.getEvaluation())
        function.setGradient(forward)
        state = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(self.d)))
        self.event = ot.ThresholdEvent(state, ot.LessOrEqual(), 0.0)

    def _evaluate(self, sample: Any) -> np.ndarray:
        self.n += len(sample)
        return self.safety_margin(np.array(sample))[:, None]

    def spent(self, most: int, share: float) -> bool:
        return self.n > most or time.process_time() - self.start > share * _MOST_SECONDS

    def form(self, most: int) -> Any:
        """The result of FORM by Abdo and Rackwitz, or else by COBYLA; `None` if both fail."""
        import openturns as ot

        self.is_over = lambda: self.spent(most, 1 / 2)  # OpenTURNS keeps no reference to it
        for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
            solver.setStartingPoint([0.0] * self.d)
            solver.setStopCallback(self.is_over)
            solver.setMaximumCallsNumber(min(most, 5000))
            with suppress(RuntimeError, TypeError, ValueError):
                (algorithm := ot.FORM(solver, self.event)).run()
                return algorithm.getResult()
        return None

    def estimate(self, algorithm: Any, block: int, most: int) -> Answer:
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(most)
        algorithm.setMaximumCoefficientOfVariation(0)
        self.is_over = lambda: self.spent(most - block, 1)
        algorithm.setStopCallback(self.is_over)
        algorithm.run()
        return Answer(algorithm.getResult().getProbabilityEstimate(), self.n)


def _form_sampling(integrand: Any, task: Task, seed: int) -> Answer:
    import openturns as ot

    if (found := (event := Counted(integrand, seed)).form(task.n_limit // 2)) is None:
        return Answer(np.nan, event.n, "failed")
    algorithm = ot.PostAnalyticalImportanceSampling(found)
    return event.estimate(algorithm, task.n_limit // 100, task.n_limit)


def _directional(integrand: Any, task: Task, seed: int) -> Answer:
    import openturns as ot

    event = Counted(integrand, seed)
    try:
        return event.estimate(ot.DirectionalSampling(event.event), 1, task.n_limit)
    except RuntimeError:  # in 1,500 dimensions it runs out of memory
        return Answer(np.nan, event.n, "failed")


def _ours(integrand: Any, task: Task, seed: int) -> Answer:
    value, data = qa.CubQMCAdaptiveIS(integrand, 0, 0, n_limit=task.n_limit).integrate()
    true, slack = task.example.value, _SLACK * task.example.value
    holds = bool(data.comb_bound_low - slack <= true <= data.comb_bound_high + slack)
    return Answer(value, data.n_total, data.status, holds=holds, proposal=str(data.proposal))


_PEERS = (
    Method("OT FORM-IS", _form_sampling, needs="openturns"),
    Method("OT directional", _directional, needs="openturns"),
    peers.SUBSET,
)


def _runs(run: harness.Run, tasks: list[tuple[str, Task]], seeds: range) -> pd.DataFrame:
    others, rows = [] if run.args.no_peers else peers.installed(_PEERS), []
    for suite, task in run.progress(tasks):
        new = peers.repeat(Method("ours", _ours), task, seeds, 10 * _PEER_SECONDS)
        for method in others:
            new += peers.repeat(method, task, seeds, _PEER_SECONDS)
        rows += [row | {"suite": suite, "budget": task.n_limit} for row in new]
        run.table("runs", pd.DataFrame(rows), show=False)  # a run that is cut keeps these
    return pd.DataFrame(rows).fillna({"error": 1.0})


def _percent(runs: pd.DataFrame, index: list[str]) -> pd.DataFrame:
    return 100 * runs.pivot_table("error", index, "method", peers.rms, sort=False)


def budgets(run: harness.Run, seeds: range) -> None:
    cut = 1 if run.args.quick else None
    tasks = [
        (suite, Task(example, 0.0, n))
        for suite, examples in smooth().items()
        for example, n in product(examples[:cut], BUDGETS[:cut])
    ]
    run.table("budget_runs", runs := _runs(run, tasks, seeds), show=False)
    run.table("budgets", table := _percent(runs, ["suite", "problem", "budget"]))
    holds = runs[runs.method == "ours"].groupby(["suite", "budget"]).holds.mean()
    medians = table.groupby(["suite", "budget"], sort=False).median()
    run.table("budget_medians", medians.assign(our_intervals_hold=holds))


def many_ways(run: harness.Run, seeds: range) -> None:
    cases = [case for case in systems.CASES if not case.kind.startswith("smooth")]
    n, cut = (2**11, 1) if run.args.quick else (2**18, None)
    tasks = [("systems", Task(_example(case), 0.0, n)) for case in cases[:cut]]
    run.table("system_runs", runs := _runs(run, tasks, seeds[:5]), show=False)
    table = _percent(runs, ["problem"])
    run.table("systems", pd.concat([table, table.agg(["median"])]).rename_axis("problem"))


def form(run: harness.Run, seeds: range) -> None:
    if not peers.installed(_PEERS[:1]):
        return
    rows = []
    for example in [each for examples in smooth().values() for each in examples]:
        integrand = example.integrand(seed=seeds[0])
        with warnings.catch_warnings(action="ignore"):
            data = qa.CubQMCAdaptiveIS(integrand, 0, 0, n_limit=2000).integrate()[1]
        if (found := Counted(integrand, 0).form(10**4)) and len(data.design_points):
            z = np.array([found.getStandardSpaceDesignPoint()])
            space = read_integrand(integrand).space
            spread = space.points(z + 0.5)[0] - space.points(z - 0.5)[0]
            apart = abs(data.design_points[0] - space.points(z)[0]) / abs(spread)
            factors = abs(data.importance_factors - found.getImportanceFactors())
            rows.append({"problem": example.name, "point": apart.max(), "factors": factors.max()})
    run.table("form", pd.DataFrame(rows).set_index("problem"))


PARTS: dict[str, Callable[[harness.Run, range], None]] = {
    "budgets": budgets,
    "systems": many_ways,
    "form": form,
}
