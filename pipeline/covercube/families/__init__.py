"""The model families. Each simulates samples, fits them, and supplies what the methods need."""
