"""The files that keep proposals and checkpoints. `docs/format.md` describes them."""
