"""The likelihood from penalised regressions on the terms. docs/methods.md defines the symbols.

With whitened errors, regress columns `D` on a term's `Z`, whose effects have the covariance `G`.
With `(I + Z'Z G) scores = Z'D` and `effects = G scores`, the residuals are `E = D - Z effects`.
Then `D' V^-1 D = E'E + scores' effects`, in which nothing cancels and `G` may be singular.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import block_diagonal, stacked
from jvarcomp.linalg.stacked import diagonals, pick, pool, product
from jvarcomp.mixed.columns import kron
from jvarcomp.mixed.solvers.protocol import Derivatives, Likelihood, Profiled, is_absorbed


class Regression(NamedTuple):
    """The penalised regression of `c` columns on some terms.

    Attributes:
        residuals: (values, c), `E`.
        scores, effects: those of the largest term and then of the others, (effects, c).
    """

    residuals: Array
    scores: tuple[Array, ...] = ()
    effects: tuple[Array, ...] = ()

    def form(self) -> Array:
        """(c, c), `D' V^-1 D`."""
        penalties = (product(x.T, y) for x, y in zip(self.scores, self.effects, strict=True))
        return sum(penalties, product(self.residuals.T, self.residuals))

    def less(self, multiples: Array) -> "Regression":
        """The regression of the later columns less these multiples of the first ones."""
        count = len(multiples)
        return jax.tree.map(lambda x: x[:, count:] - product(x[:, :count], multiples), self)


class Solution(NamedTuple):
    """The `regression` of `[X, y]` on all the terms, for errors of the variance `scale`.

    Attributes:
        log_det: `log |V|`.
        within: (levels, size, size), the largest term's covariance given the data and all the
            other effects, over `scale`.
        between, coupling: that of the other terms' effects given the data and the coefficients,
            (m, m); and the largest term's effects in the regression of those terms' columns.
    """

    regression: Regression
    scale: Any
    log_det: Array
    within: Any = None
    between: Any = None
    coupling: Any = None


class WoodburyLikelihood(Likelihood):
    """The largest term is taken out a level at a time, and the others together.

    Attributes:
        counts, codes: each term's number of levels, and each row's level.
        loadings: each term's (rows, responses, size), what multiplies a level's effects.
        columns: (rows, responses, p + 1), `[X, y]`, where `p` is zero if the coefficients are
            held. These and the loadings are weighted, and zero where a value is not `seen`.
        coefficients: their number, held or not.
    """

    counts: tuple[int, ...]
    coefficients: int
    is_restricted: bool
    codes: tuple[Array, ...] = leaf()
    loadings: tuple[Array, ...] = leaf()
    columns: Array = leaf()
    seen: Array = leaf()

    @property
    def order(self) -> list[int]:
        """The terms, from the one with the most effects."""
        effects = [n * x.shape[2] for n, x in zip(self.counts, self.loadings, strict=True)]
        return sorted(range(len(effects)), key=lambda i: -effects[i])

    def profile(self, covs: Sequence[Array]) -> Profiled:
        return self.profiled(self.solve(covs))[0]

    def scales(self, covs: Sequence[Array]) -> list[Array]:
        *terms, errors = covs
        scales = []
        for cov, count in zip(terms, self.counts, strict=True):
            noise = kron(np.eye(len(cov) // len(errors), dtype=cov.dtype), errors)
            scales.append(cov + noise * (count / len(self.columns)))
        return [*scales, errors]

    def differentiate(
        self, covs: Sequence[Array], directions: Sequence[Array], second: bool = False
    ) -> Derivatives:
        """By autodiff, so on JAX alone. It gives the mean of `Q_ij` and `Q_ji` for each."""
        ends = np.cumsum([len(x) for x in directions])

        def parts(steps: Array) -> tuple[Any, Profiled]:
            moved = zip(covs, xp.split(steps, ends[:-1]), directions, strict=True)
            solution = self.solve([x + (t[:, None, None] * y).sum(0) for x, t, y in moved])
            profiled, precision, restriction = self.profiled(solution)
            log_det = solution.log_det + restriction * self.is_restricted
            return (profiled.value, log_det, solution.log_det, restriction, precision), profiled

        def slopes(steps: Array) -> tuple[Any, Any]:
            first, profiled = jax.jacfwd(parts, has_aux=True)(steps)
            return first, (first, profiled)

        # The second derivatives of the `parts` are: minus the observed information, minus twice
        # the expected, two that are not used, and `Q_ij + Q_ji`.
        origin = xp.zeros(ends[-1], self.columns.dtype)
        curvatures, (first, profiled) = jax.jacfwd(slopes, has_aux=True)(origin)
        score, _, traces, taken, precision = first
        absorbed = is_absorbed(traces + taken, traces)
        return Derivatives(
            profiled,
            score,
            -curvatures[1] / 2,
            -curvatures[0],
            -precision.transpose(2, 0, 1),
            curvatures[4].transpose(2, 3, 0, 1) / 2 if second else None,
            absorbed,
        )

    def profiled(self, solution: Solution) -> tuple[Profiled, Array, Array]:
        """The likelihood at the best coefficients, with `X' V^-1 X` and its log-determinant."""
        regression, scale, dtype = solution.regression, solution.scale, self.columns.dtype
        covariance = precision = np.zeros((self.coefficients,) * 2, dtype)
        coefficients, restriction = np.zeros((self.coefficients, 1), dtype), xp.zeros((), dtype)
        if self.columns.shape[2] > 1:
            form = regression.form() / scale
            precision = form[:-1, :-1]
            covariance, restriction = (x[0] for x in stacked.invert_definite(precision[None]))
            coefficients = product(covariance, form[:-1, -1:])
            regression = regression.less(coefficients)
        deviance = solution.log_det + regression.form()[0, 0] / scale
        deviance = deviance + restriction if self.is_restricted else deviance
        return Profiled(-deviance / 2, coefficients[:, 0], covariance), precision, restriction

    def solve(self, covs: Sequence[Array]) -> Solution:
        """The regression at these components."""
        *terms, errors = covs
        (columns, *loadings), scale, log_det = self._whiten(errors)
        if not terms:
            return Solution(Regression(_flat(columns)), scale, log_det)
        (largest, *others), terms = self.order, [x / scale for x in terms]
        dense = [_spread(loadings[i], self.codes[i], self.counts[i]) for i in others]

        own, codes, cov = loadings[largest], self.codes[largest], terms[largest][None]
        columns, size = xp.concatenate([*dense, columns], 2), own.shape[2]
        sums = pool(product(own.mT, xp.concatenate([own, columns], 2)), codes, self.counts[largest])
        inverse, logs = stacked.invert(_plus_identity(product(sums[..., :size], cov)))
        scores = product(inverse, sums[..., size:])
        effects = product(cov, scores)
        residuals = columns - product(own, pick(effects, codes))
        regression = Regression(_flat(residuals), (_flat(scores),), (_flat(effects),))
        log_det, within = log_det + logs.sum(), product(cov, inverse)
        if not others:
            return Solution(regression, scale, log_det, within)

        identities = [np.eye(self.counts[i], dtype=cov.dtype) for i in others]
        cov = block_diagonal(*map(kron, identities, [terms[i] for i in others]))
        form, size = regression.form(), len(cov)
        (inverse,), (logs,) = stacked.invert(_plus_identity(product(form[:size, :size], cov)[None]))
        scores, coupling = product(inverse, form[:size, size:]), effects[..., :size]
        effects = product(cov, scores)
        left = regression.less(effects)
        regression = Regression(left.residuals, (*left.scores, scores), (*left.effects, effects))
        return Solution(regression, scale, log_det + logs, within, product(cov, inverse), coupling)

    def _whiten(self, errors: Array) -> tuple[list[Array], Any, Array]:
        """The columns and the loadings for independent errors, their variance, and `log |R|`."""
        arrays = [self.columns, *self.loadings]
        if len(errors) == 1:  # The sums by level are then free of the components.
            return arrays, errors[0, 0], self.seen.sum(dtype=errors.dtype) * xp.log(errors[0, 0])
        both, identity = self.seen[:, :, None] & self.seen[:, None], np.eye(len(errors))
        root, inverse = stacked.factorise(
            xp.where(both, errors[None], identity.astype(errors.dtype)[None])
        )
        return [product(inverse, x) for x in arrays], 1, 2 * xp.log(diagonals(root)).sum()


def _spread(loadings: Array, codes: Array, count: int) -> Array:
    """(rows, responses, count * size), a term's columns for all its levels."""
    members = codes[:, None] == np.arange(count, dtype=np.int32)[None]
    spread = xp.where(members[:, None, :, None], loadings[:, :, None], 0)
    return spread.reshape(*loadings.shape[:2], -1)


def _plus_identity(stack: Array) -> Array:
    return stack + np.eye(stack.shape[1], dtype=stack.dtype)[None]


def _flat(stack: Array) -> Array:
    return stack.reshape(-1, stack.shape[2])
