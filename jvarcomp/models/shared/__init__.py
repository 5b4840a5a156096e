"""The maximisers, projections and ratio tests that several models use."""
