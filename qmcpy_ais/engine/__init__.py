"""Reading an integrand, the one loop, sums and intervals, execution and storage."""
