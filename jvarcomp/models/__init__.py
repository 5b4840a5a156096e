"""The models, each with its parameters, statistics and tests, and the maximisers they share."""
