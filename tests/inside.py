"""All that the tests of whole runs know of the inside of the default strategy and of the engine.

Other tests assert what a user sees, or call one part directly. A few need more: they force a
method that a small problem would never get, or switch a guard off to show that it matters. When
the inside changes, this module changes with it and those tests stay as they are.
"""

import numpy as np

import qmcpy_ais as qa
from qmcpy_ais.engine import checkpoint, measurement, pilots
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.state import State
from qmcpy_ais.estimation import sums
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimators.splitting import Splitting
from qmcpy_ais.execution import tasks
from qmcpy_ais.execution.worker import run_serially
from qmcpy_ais.fitting import components
from qmcpy_ais.model import streams
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.planner.memory import AutoMemory
from qmcpy_ais.planner.policy import Auto
from qmcpy_ais.planner.rounds import Learned, Learning
from qmcpy_ais.planner.selection import Choice, Selection
from qmcpy_ais.proposals import Chain
from qmcpy_ais.recipes import candidates, populations
from qmcpy_ais.searches import form, series_system

# What the pilots aim at when the integrand has one output and no baseline.
ONE_OUTPUT = Target(np.zeros(1), np.zeros(1), np.ones(1, dtype=bool), ratio=False)


# Calling one part alone


def pilot_budget(integrand, room, runner=PilotRunner, **options):
    """A budget of `room` evaluations for pilots on an integrand of one output."""
    job = qa.CubQMCAdaptiveIS(integrand, **options)._job()
    return PilotBudget(runner(job, State(), run_serially), ONE_OUTPUT, room)


# Looking at a run


def has_searched_vector(data):
    """Whether the last stage is a lattice rule whose vector was searched for this integrand."""
    rule = data._outcome.step.plan.rule
    return rule is not None and rule.vector is not None


def stored_important_points(path):
    return checkpoint.load(path)[1].state.important


def before_each_choice(monkeypatch, look):
    """Call `look(important_points)` whenever a round of learning comes to choose a proposal."""
    choose = Selection.choose

    def looking_first(learning, *arguments):
        look(learning.budget.pilots.important)
        return choose(learning, *arguments)

    monkeypatch.setattr(Selection, "choose", looking_first)


# Forcing a method


def learn_only(monkeypatch, proposal, after_pilots_from):
    """Each round of learning draws some pilots, and ends on `proposal` as an inefficient one."""

    def learn(self, new):
        self.budget.pilots.sample(after_pilots_from, 2048)
        return Learned((), True, Choice(proposal, 1024, np.inf, efficient=False))

    monkeypatch.setattr(Learning, "run", learn)


def start_on_populations(monkeypatch, d, levels, last_level):
    """A run starts on populations that pass these levels of its margin, and never learns."""

    def start(self, pilots):
        splitting = Splitting(np.array(levels), np.full((len(levels), 2), 0.5), last_level)
        never = 2**30
        return AutoMemory(
            Chain(d), points=64, splitting=splitting, learned_at=never, searched_at=never
        )

    monkeypatch.setattr(Auto, "start", start)


def offer_only(monkeypatch, proposal):
    """Learning has this one candidate beside the proposal in use."""
    monkeypatch.setattr(candidates, "CANDIDATES", ((lambda found: proposal, 1.0),))


def limit_the_regions(monkeypatch, most):
    """No mixture and no list of design points has more than `most` regions."""
    for module in (form, components):
        monkeypatch.setattr(module, "MOST_COMPONENTS", most)
    monkeypatch.setattr(series_system, "_MOST", most)


# Negative controls: each breaks one thing, and a test shows that the results then go wrong


def ignore_the_mass_that_a_stage_has_not_met(monkeypatch):
    monkeypatch.setattr(Estimate, "lacking", lambda estimate, unmet: estimate)


def trust_populations_wherever_their_levels_lead(monkeypatch):
    monkeypatch.setattr(populations, "_leads_to", lambda *_: True)


def reuse_one_randomization(monkeypatch):
    for module in (measurement, pilots):
        monkeypatch.setattr(module, "child", lambda seed, index: streams.child(seed, 0))


def shorten_the_standard_errors(monkeypatch, factor):
    errors = sums.Observations.errors

    def shortened(pool):
        standard_errors, *others = errors(pool)
        return standard_errors / factor, *others

    monkeypatch.setattr(sums.Observations, "errors", shortened)


def allow_for_no_hits_of_the_defensive_component(monkeypatch):
    monkeypatch.setattr(tasks, "Stratified", type(None))
