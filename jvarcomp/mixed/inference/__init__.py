"""Tests of a mixed model's fixed effects and of its random terms."""
