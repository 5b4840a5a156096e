"""Searches for a maximum, which know no model."""
