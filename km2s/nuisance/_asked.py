"""A score of any role on any variables."""

from collections.abc import Iterable

import numpy as np
from attrs import evolve, field, frozen

from km2s.core import Sample, View
from km2s.nuisance._scores import optional_names


@frozen(slots=False)
class OfAnyRole:
    """What the scores share: the `variables` that predict, and the role that they are `of`."""

    variables: tuple[str, ...] | None = field(default=None, converter=optional_names, kw_only=True)
    of: str = field(default="treatment", kw_only=True)

    @property
    def extras(self) -> tuple[str, ...]:
        """The columns to read from the data frame."""
        return self.variables or ()

    @property
    def predicts(self) -> str:
        return self.of

    def _labelled(self, name: str) -> str:
        if self.of != "treatment":
            name += f" of {self.of}"
        if self.variables is not None:
            name += f" on {', '.join(self.variables) or 'a constant'}"
        return name

    def _asked(self, sample: Sample) -> Sample:
        """The sample as a propensity score reads it, with the same case weights."""
        if self.variables is None and self.of == "treatment":
            return sample
        return View(_as_asked, (self.variables, self.of))(sample)


def _as_asked(sample: Sample, variables: Iterable[str] | None, role: str) -> Sample:
    """With these variables as the covariates, and this role as the treatment."""
    known = {**sample.extras, **sample.covariates}
    covariates = dict(sample.covariates) if variables is None else {}
    for name in variables or ():
        if name in sample.roles and name not in known:  # A dummy for each level but the first.
            codes = sample[name]
            covariates[name] = 1.0 * (codes[:, None] == np.arange(1, codes.max() + 1))
        else:
            covariates[name] = known[name] if name in known else sample.design([name])
    count = max(2, int(sample[role].max()) + 1, len(sample.labels.get(role, ())))
    labels = {**sample.labels, "treatment": tuple(sample.label(role, i) for i in range(count))}
    roles = {**sample.roles, "treatment": sample[role]}
    return evolve(sample, covariates=covariates, roles=roles, labels=labels)
