"""The limit on a relationship matrix, under the name by which the reader imports it."""

from jvarcomp.mixed.relatives import MAX_RELATED

__all__ = ["MAX_RELATED"]
