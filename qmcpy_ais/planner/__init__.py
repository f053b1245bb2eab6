"""The default strategy, `family="auto"`. Start reading at `policy.py`."""
