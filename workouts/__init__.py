"""Long studies. Run one with `python -m workouts.<name>`; `--quick` is a smoke test."""
