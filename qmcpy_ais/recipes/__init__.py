"""Ways to make a candidate estimator. Only `planner/tables.py` imports them."""
