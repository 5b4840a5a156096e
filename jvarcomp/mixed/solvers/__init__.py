"""The ways to compute the likelihood of a mixed model."""
