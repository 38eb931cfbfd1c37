"""Where and when blocks run: clusters, the fan-out and progress."""
