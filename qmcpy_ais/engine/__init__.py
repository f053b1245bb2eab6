"""The loop, its state, the schedule of its blocks, and the session around it."""
