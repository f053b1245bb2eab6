"""The default strategy, `family="auto"`. Start reading at `strategy`."""

from qmcpy_ais.adaptation.auto.strategy import Auto

__all__ = ["Auto"]
