from dataclasses import dataclass

from qmcpy_ais.adaptation.protocol import Plan
from qmcpy_ais.proposals import Chain, Proposal


@dataclass(frozen=True)
class Auto:
    family: str = "auto"
    start_from: Proposal | None = None

    def start(self, lab):
        return self.start_from or Chain(lab.d)

    def plan(self, memory):
        return Plan(0, memory)

    def review(self, memory, review, lab):
        return memory
