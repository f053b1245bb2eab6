"""How large a method's batches are, what they weigh, and when it stops learning."""

from dataclasses import dataclass, replace

from qmcpy_ais.estimation.sample import SAMPLE_LIMIT
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.parametric.memory import MethodMemory
from qmcpy_ais.parametric.optimizers.base import Optimizer
from qmcpy_ais.pilots.protocol import Pilots, Review

LEAST_BATCH = 2**10


@dataclass(frozen=True)
class BatchSchedule:
    """The schedule of an optimizer that learns `freedom` parameters."""

    optimizer: Optimizer
    freedom: int

    def size(self, memory: MethodMemory, pilots: Pilots) -> int:
        """Evaluations in the next batch."""
        batch, freeze_after = self.optimizer.batch, self.optimizer.freeze_after
        least = max(min(8 * self.freedom, pilots.remaining // 8), LEAST_BATCH)
        if memory.phase == "learning" and batch:
            size = batch
        elif memory.phase == "frozen" or (memory.phase == "learning" and memory.turned):
            size = max(least, pilots.spent)
        else:
            size = max(least, pilots.spent // 8)
        if memory.phase != "frozen" and freeze_after:
            size = min(size, freeze_after - pilots.spent)
        size = max(min(size, pilots.remaining or size), 1)
        return power_below(size) if memory.turned and not batch else size

    def weight(self, memory: MethodMemory) -> float:
        """The weight of an evaluation of the next batch."""
        if memory.turned and self.optimizer.weights is None and self.optimizer.batch is None:
            # A longer low-discrepancy set has less variance for each of its points.
            return (memory.points or LEAST_BATCH) / LEAST_BATCH
        return self.optimizer.weight(memory.n + 1)

    def most_kept(self, pilots: Pilots) -> int:
        """How many hits to remember."""
        return min(max(2**14, 64 * self.freedom), SAMPLE_LIMIT // (pilots.d + pilots.outputs))

    def frozen_if_due(self, memory: MethodMemory, review: Review, pilots: Pilots) -> MethodMemory:
        """The memory, frozen if the user said so or if learning has little left to give."""
        frozen = replace(memory, phase="frozen", state=(), recent=())
        if self.optimizer.freeze_after is not None:
            due = pilots.spent >= self.optimizer.freeze_after
            return replace(frozen, pooled=False) if due else memory
        # Low-discrepancy points gain from one long stage, so they freeze sooner.
        enough = max(2**15, 128 * self.freedom) * (1 if memory.turned else 8)
        learning = memory.phase == "learning" and not review.doubtful
        if self.optimizer.batch or not learning or review.count < enough:
            return memory
        far = memory.turned and review.excess > 4 and pilots.remaining > 4 * pilots.spent
        return replace(frozen, pooled=memory.pooled and not far)
