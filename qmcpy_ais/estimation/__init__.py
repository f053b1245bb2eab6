"""From evaluated points to an estimate: sums, diagnostics, the interval and its doubts."""
