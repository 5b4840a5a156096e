"""Growth curves for readings that fill no grid: repeated at one time, or at very many times."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jvarcomp.analyze.designs.growth.design import GrowthDesign
from jvarcomp.analyze.designs.shared import subjects
from jvarcomp.analyze.pipeline import missing
from jvarcomp.analyze.pipeline.mixed_form import MixedForm
from jvarcomp.analyze.report.description import Fitted, Outcome, Skipped
from jvarcomp.core.contract import HypothesisTest
from jvarcomp.mixed import Mixed, Term
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.models.growth import GrowthCurveParams


class ReadingsDesign(GrowthDesign):
    """The same model as a `Mixed`, with a row for each reading."""

    def model_with(self, random_terms: int) -> Mixed:
        curves, (subject, time) = self.curves, self.visits.places
        powers = curves.within[time]
        columns = [curves.between[subject][:, :, None] * powers[:, None]]
        if curves.free.size:
            at = time[:, None] == np.arange(len(self.visits.times))
            columns.append(curves.free[subject][:, :, None] * at[:, None])
        fixed = np.hstack([x.reshape(len(time), -1) for x in columns])
        terms = (Term("effect_cov", subject, powers[:, :random_terms]),) if random_terms else ()
        with missing.explained(subjects.pattern(self.visits, "independent", self.data)):
            model = Mixed(fixed, terms, method=self.options.method)
            if error := model.unidentified():
                raise error
        return model

    def fit(self) -> Fitted:
        self.fitted = self._fit(self.model)
        self.check(self.fitted)
        return self.fitted

    @functools.cached_property
    def general(self) -> MixedForm:
        return self._form(self.fitted)

    def with_terms(self, random_terms: int) -> MixedForm:
        if random_terms == len(self.random):
            return self.general
        return self._form(self._fit(self.model_with(random_terms).replace(method="reml")))

    def hypothesis(
        self,
        name: str,
        build: Callable[[Any], HypothesisTest],
        general: Callable[[str], Outcome | Skipped],
        beside: Sequence[str] = (),
    ) -> Outcome | Skipped:
        return general(name)

    def params(self, fitted: Fitted) -> GrowthCurveParams:
        coefficients, components = fitted.fit.params
        shape = self.curves.between.shape[1], self.curves.powers.terms
        curves, free = np.split(coefficients[:, 0], [shape[0] * shape[1]])
        return _params([components[name] for name in fitted.model.names])._replace(
            coefficients=curves.reshape(shape),
            covariate_effects=free.reshape(-1, len(self.visits.times)),
        )

    def predict(self, fitted: Fitted) -> np.ndarray:
        effects = np.zeros((len(self.curves.between), len(self.random)))
        (found,) = fitted.model.predict(fitted.fit.params, self.data).values()
        effects[np.unique(self.visits.places[0])] = found
        return effects

    def _fit(self, model: Mixed) -> Fitted:
        stats = model.reduce(self.data)
        return Fitted(model, stats, model.fit(stats))

    def _form(self, fitted: Fitted) -> MixedForm:
        return MixedForm(
            Maximum(*fitted), np.eye(fitted.model.fixed.shape[1]), _params, self.options
        )


def _params(components: Sequence[np.ndarray]) -> GrowthCurveParams:
    *effects, errors = components
    return GrowthCurveParams(None, None, effects[0] if effects else None, errors[..., 0, 0])
