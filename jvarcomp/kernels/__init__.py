"""Small-matrix algebra, samplers and the optimiser loop, tuned for batches. Knows no model."""
