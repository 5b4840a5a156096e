"""A mixed model's tests on the contract, for p-values, power and studies."""

from typing import Any

from jvarcomp.core.contract import HypothesisTest
from jvarcomp.mixed.inference.random_terms import with_rank, without


class TermTest(HypothesisTest):
    """The likelihood ratio for a `term`, or for these `slopes` of it, and its bootstrap."""

    term: str
    slopes: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return f"no {self.term} variance" + f" in slopes {self.slopes}" * bool(self.slopes)

    @property
    def null(self) -> Any:
        return without(self.model, self.term, self.slopes)


class RankTest(HypothesisTest):
    """The likelihood ratio for a bound on the `rank` of a `term`, and its bootstrap."""

    term: str
    rank: int

    @property
    def name(self) -> str:
        return f"rank {self.rank} of {self.term}"

    @property
    def null(self) -> Any:
        return with_rank(self.model, self.term, self.rank)
