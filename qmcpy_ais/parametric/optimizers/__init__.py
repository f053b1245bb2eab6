"""Ways of moving θ after a batch."""
