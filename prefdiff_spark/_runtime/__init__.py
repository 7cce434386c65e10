"""What every layer runs on: errors, caching, and the log of stages."""
