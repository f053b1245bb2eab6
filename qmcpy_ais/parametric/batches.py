"""Decide how large a method's batches are, what they weigh, and when the method stops learning."""

from dataclasses import dataclass, replace

from qmcpy_ais.estimation.sample import SAMPLE_LIMIT
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.parametric.memory import MethodMemory
from qmcpy_ais.parametric.optimizers.base import Optimizer
from qmcpy_ais.pilots.protocol import Pilots, Review

# The fewest evaluations in a batch whose size the user has left open.
LEAST_BATCH = 2**10
# Such a batch also has at least this number of evaluations for each free parameter.
_BATCH_POINTS_PER_PARAMETER = 8
# For that purpose a batch takes no more than one part in this number of the remaining evaluations.
_PARTS_OF_REMAINING = 8
# A slowly growing batch has one part in this number of the evaluations spent so far.
_PARTS_OF_SPENT = 8
# The number of hits that can always be remembered, if the limit on a sample's size allows.
_LEAST_KEPT_HITS = 2**14
# The number of hits that can be remembered for each free parameter, if that makes more.
_KEPT_HITS_PER_PARAMETER = 64
# The fewest evaluations behind the estimate at which learning on low-discrepancy points freezes.
_LEAST_POINTS_TO_FREEZE = 2**15
# The evaluations for each free parameter at which it freezes, if that makes more.
_POINTS_PER_PARAMETER_TO_FREEZE = 128
# Learning on independent points goes on longer by this factor. Low-discrepancy points gain from one
# long stage, so they freeze sooner.
_INDEPENDENT_FREEZE_FACTOR = 8
# A frozen low-discrepancy run starts its estimate afresh if its error must still fall by more than
# this factor.
_EXCESS_TO_RESTART = 4
# It does so only if the remaining evaluations exceed those spent by more than this factor.
_ROOM_TO_RESTART = 4


@dataclass(frozen=True)
class BatchSchedule:
    """This is the schedule of batches for an optimizer that learns `freedom` parameters."""

    optimizer: Optimizer
    freedom: int

    def size(self, memory: MethodMemory, pilots: Pilots) -> int:
        """Return the number of evaluations in the next batch."""
        batch = self.optimizer.batch
        freeze_after = self.optimizer.freeze_after
        for_parameters = _BATCH_POINTS_PER_PARAMETER * self.freedom
        least = max(min(for_parameters, pilots.remaining // _PARTS_OF_REMAINING), LEAST_BATCH)
        if memory.phase == "learning" and batch:
            size = batch
        elif memory.phase == "frozen" or (memory.phase == "learning" and memory.turned):
            size = max(least, pilots.spent)  # each batch doubles the run
        else:
            size = max(least, pilots.spent // _PARTS_OF_SPENT)
        if memory.phase != "frozen" and freeze_after:
            size = min(size, freeze_after - pilots.spent)
        size = max(min(size, pilots.remaining or size), 1)
        return power_below(size) if memory.turned and not batch else size

    def weight(self, memory: MethodMemory) -> float:
        """Return the weight in the estimate of each evaluation of the next batch."""
        if memory.turned and self.optimizer.weights is None and self.optimizer.batch is None:
            # A longer low-discrepancy set has less variance for each of its points.
            return (memory.points or LEAST_BATCH) / LEAST_BATCH
        return self.optimizer.weight(memory.n + 1)

    def most_kept(self, pilots: Pilots) -> int:
        """Return the largest number of hits to remember."""
        wanted = max(_LEAST_KEPT_HITS, _KEPT_HITS_PER_PARAMETER * self.freedom)
        return min(wanted, SAMPLE_LIMIT // (pilots.d + pilots.outputs))

    def frozen_if_due(self, memory: MethodMemory, review: Review, pilots: Pilots) -> MethodMemory:
        """Return the memory, frozen if the user said so or if learning has little left to give."""
        frozen = replace(memory, phase="frozen", state=(), recent=())
        if self.optimizer.freeze_after is not None:
            due = pilots.spent >= self.optimizer.freeze_after
            return replace(frozen, pooled=False) if due else memory
        enough = max(_LEAST_POINTS_TO_FREEZE, _POINTS_PER_PARAMETER_TO_FREEZE * self.freedom)
        if not memory.turned:
            enough *= _INDEPENDENT_FREEZE_FACTOR
        learning = memory.phase == "learning" and not review.doubtful
        if self.optimizer.batch or not learning or review.count < enough:
            return memory
        has_room = pilots.remaining > _ROOM_TO_RESTART * pilots.spent
        restart = memory.turned and review.excess > _EXCESS_TO_RESTART and has_room
        return replace(frozen, pooled=memory.pooled and not restart)
