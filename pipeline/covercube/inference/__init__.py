"""Real data: the intervals of one sample, and how far to trust them."""
