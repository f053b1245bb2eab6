"""Evaluating blocks and pilots: in chunks, on workers, and with a journal. It changes no bit."""
