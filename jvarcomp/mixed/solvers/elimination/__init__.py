"""Integrate the random terms out one after another. It suits any design."""
