"""Simulation over the contract: replicates, null distributions, size and power."""
