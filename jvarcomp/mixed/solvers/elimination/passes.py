"""The forward and the backward pass through the stages of the elimination.

The forward pass carries `log|V|`, `tr(V^-1 V_i)` and the expansion of `D' V^-1 D`. The backward
pass carries the effects' estimates and their conditional covariance, against which each stage's
second derivatives are summed, so that those are never stored.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.mixed.solvers.elimination.errors import Errors, SeveralResponses
from jvarcomp.mixed.solvers.elimination.plan import Plan
from jvarcomp.mixed.solvers.elimination.products import Products, Sparsity
from jvarcomp.mixed.solvers.elimination.stages import Covariances, Curvature, Stage


class Passes:
    """Built by the forward pass, from an expansion of each term's covariance and of the errors'.

    The directions are in the order of the work: the errors, the chain, the crossed terms.

    Attributes:
        cross: (p + 1, depth, p + 1), the expansion of `[X, y]' V^-1 [X, y]`.
        log_det: `log|V|`.
        traces, first_traces: `tr(V^-1 V_i)` at the end, and just after each one's own stage.
    """

    def __init__(
        self, plan: Plan, errors: Errors, shifts: Sequence[Array], expansions: Sequence[Array]
    ) -> None:
        self.plan, self._errors, self._expansion = plan, errors, expansions[-1]
        self._stages: list[Stage] = []
        self.cross = self._forward_chain(shifts, expansions)
        if plan.crossed:
            size, copies = plan.sparsities[0].crossed, [plan.counts[i] for i in plan.crossed]
            covs = Covariances(
                [expansions[i] for i in plan.crossed],
                copies,
                [plan.related[i] for i in plan.crossed],
            )
            added = self._forward(Sparsity(0, 0, 1, None), covs, self.cross[None, :size], None)
            self.cross = _add(added.shared, self.cross[size:, :, size:])

    def curvature(self, matrix: Array, vectors: Array) -> Curvature:
        """The sums over all stages. Both arguments have a row for each column of `cross`.

        With `matrix` the covariance of some fixed effects, the traces are those of the
        projection that also removes these, less the part that is quadratic in `matrix`.
        """
        errors, sparsity = self._errors, self.plan.sparsities[0]
        matrices, entries = self._backward(matrix, vectors, isinstance(errors, SeveralResponses))
        result = errors.curvature(sparsity, self._expansion, self, matrices, entries)
        for stage, *given in zip(self._stages, matrices[1:], entries[1:], strict=True):
            result = stage.curvature(result, *given)
        return result

    def predictions(
        self, matrix: Array, vector: Array, relatives: Sequence[Any], errors: bool
    ) -> list[Array]:
        """For each term in its own order, the effects, or else the covariances of their errors."""
        matrices, entries = self._backward(matrix, vector[:, None], False)
        order = self.plan.chain + self.plan.crossed
        found: list[Array] = []
        for stage, own, vectors in zip(self._stages, matrices[1:], entries[1:], strict=True):
            for index, each in enumerate(
                stage.uncertainties(own) if errors else stage.effects(vectors)
            ):
                if (kin := relatives[order[len(found)]]) is not None:
                    across, selves = (xp.asarray(x, each.dtype) for x in kin)
                    given = own if errors else vectors
                    each = stage.for_relatives(index, across, selves, given, errors)
                found.append(each)
        return [found[i] for i in np.argsort(order)]

    def _forward_chain(self, shifts: Sequence[Array], expansions: Sequence[Array]) -> Array:
        plan = self.plan
        products, self.log_det, self.traces = self._errors.forward(
            plan.sparsities[0], expansions[-1]
        )
        self.first_traces = self.traces
        for index, sparsity, shift in zip(plan.chain, plan.sparsities[1:], shifts, strict=True):
            rows, size = products.nested, plan.sizes[index]
            added = self._forward(
                sparsity, Covariances([expansions[index]], [1]), rows[:, :size], shift
            )
            rest = _add(added.nested, rows[:, size:, :, size:]) if sparsity.nested else None
            products = sparsity.pool(Products(rest, _add(added.shared, products.shared)))
        return products.shared

    def _forward(
        self, sparsity: Sparsity, covs: Covariances, rows: Array, shift: Array | None
    ) -> Products:
        self._stages.append(stage := Stage(sparsity, covs, rows, shift))
        self.log_det, added = self.log_det + stage.log_det, stage.forward(rows)
        if len(self._expansion) > 1:
            explained, own = stage.traces(rows)
            self.traces = xp.concatenate([self.traces - explained, own])
            self.first_traces = xp.concatenate([self.first_traces, own])
        return added

    def _backward(
        self, matrix: Array, vectors: Array, to_rows: bool
    ) -> tuple[list[Any], list[Any]]:
        """The later columns' conditional covariance and estimates: for the rows, then each stage.

        The rows' are None, unless `to_rows`.
        """
        seen: list[tuple[Any, Any]] = [(Products(None, matrix), Products(None, vectors))]
        for stage in self._stages[::-1]:
            if stage is self._stages[0] and not to_rows:
                seen.append((None, None))
                break
            below, entries = stage.backward(*seen[-1])
            if self.plan.crossed and stage is self._stages[-1]:
                rows, size = below.nested[0], self.plan.sparsities[0].crossed
                whole = xp.concatenate([rows, xp.concatenate([rows[:, size:].T, matrix], 1)])
                below = Products(None, whole)
                entries = Products(None, xp.concatenate([entries.nested[0], vectors]))
            seen.append((below, entries))
        return [x for x, _ in seen[::-1]], [x for _, x in seen[::-1]]


def _add(longer: Array, shorter: Array) -> Array:
    """The sum of two expansions, of which one lacks the later directions."""
    depth = shorter.shape[-2]
    return xp.concatenate([longer[..., :depth, :] + shorter, longer[..., depth:, :]], -2)
