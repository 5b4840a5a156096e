"""The array namespace `xp`, batching, and all the code that reads or rewrites a jaxpr."""
