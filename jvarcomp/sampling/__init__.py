"""Random keys, variates and matrix ensembles, tuned for batches."""
