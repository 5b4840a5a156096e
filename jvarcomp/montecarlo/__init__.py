"""Simulation over the contract: replicates, null laws, power, the bootstrap and studies."""
