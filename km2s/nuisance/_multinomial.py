"""The multinomial logit, for a treatment with several arms."""

import numpy as np
from attrs import frozen
from scipy import special

from km2s.core import DataError, FloatArray, IdentificationError, PluginError, Pullback, Sample
from km2s.nuisance._fitting import NO_CONVERGENCE, invert, maximise, orthonormal, refine

_MAX_COEFFICIENTS = 2_000  # As for two arms. Each step of the fit costs their cube.


def arms_of(sample: Sample) -> int:
    """How many arms the treatment has, whether or not all have rows here."""
    return max(2, len(sample.labels.get("treatment", ())), int(sample["treatment"].max()) + 1)


def require_two_arms(sample: Sample) -> None:
    """Refuse several arms, on behalf of a model that has only two."""
    if arms_of(sample) > 2:
        raise PluginError(
            "This propensity model is for two arms, and the treatment has more.",
            "Use Logit(), with a formula for flexibility, or a Classifier; or keep only the rows "
            "of two arms.",
        )


@frozen(eq=False)
class Multinomial:
    """A model fitted to the observed sample, from which every replicate starts.

    `chosen`, shape (arms, n), marks each row's arm. The first arm's coefficients are zero.
    """

    basis: FloatArray
    chosen: FloatArray
    coefficients: FloatArray
    inverse: FloatArray

    @staticmethod
    def of(sample: Sample) -> "Multinomial":
        basis = np.concatenate((np.ones((1, len(sample))), orthonormal(sample.design())[0]))
        if (size := (arms_of(sample) - 1) * len(basis)) > _MAX_COEFFICIENTS:
            raise DataError(
                f"A logit of {arms_of(sample)} arms on {len(basis):,} columns has {size:,} "
                f"coefficients, and the limit is {_MAX_COEFFICIENTS:,}.",
                "Merge categories or arms, or keep only the rows of the arms that you compare.",
            )
        chosen = (sample["treatment"] == np.arange(arms_of(sample))[:, None]).astype(np.float64)
        start = np.zeros((len(chosen) - 1) * len(basis))
        point, information = Multinomial(basis, chosen, start, start)._newton(sample)
        return Multinomial(basis, chosen, point, invert(information))

    def scores(self, sample: Sample) -> FloatArray:
        """Each row's chance of each arm, shape (n, arms), under this sample's case weights."""
        return np.exp(self._logs(self._refit(sample))).T

    def pullback(self, sample: Sample) -> Pullback:
        """A row moves the coefficients by its score."""
        p = self.scores(sample).T
        inverse = invert(self._information(p, sample.weight))

        def back(gradient: FloatArray) -> FloatArray:
            in_index = p * (gradient.T - (gradient.T * p).sum(axis=0))
            direction = (inverse @ (in_index[1:] @ self.basis.T).ravel()).reshape(len(p) - 1, -1)
            moved: FloatArray = ((self.chosen - p)[1:] * (direction @ self.basis)).sum(axis=0)
            return moved

        return back

    def _logs(self, point: FloatArray) -> FloatArray:
        index = np.zeros(self.chosen.shape)
        index[1:] = point.reshape(len(index) - 1, -1) @ self.basis
        return special.log_softmax(index, axis=0)

    def _gradient(self, p: FloatArray, weight: FloatArray) -> FloatArray:
        return np.ravel(((self.chosen - p)[1:] * weight) @ self.basis.T)

    def _information(self, p: FloatArray, weight: FloatArray) -> FloatArray:
        x, arms = self.basis, range(1, len(p))
        return np.block(
            [[(x * (weight * p[j] * ((j == k) - p[k]))) @ x.T for k in arms] for j in arms]
        )

    def _refit(self, sample: Sample) -> FloatArray:
        if sample.is_observed:
            return self.coefficients
        weight = sample.weight / sample.total
        found = refine(
            lambda point: self._gradient(np.exp(self._logs(point)), weight),
            self.coefficients,
            self.inverse,
        )
        return self._newton(sample)[0] if found is None else found

    def _newton(self, sample: Sample) -> tuple[FloatArray, FloatArray]:
        weight = sample.weight / sample.total
        for code in np.flatnonzero(self.chosen @ weight == 0):
            raise IdentificationError(f"No row is {sample.label('treatment', int(code))}.")

        def objective(point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
            logs = self._logs(point)
            p, value = np.exp(logs), float((logs * self.chosen).sum(axis=0) @ weight)
            return value, self._gradient(p, weight), self._information(p, weight)

        return maximise(objective, self.coefficients, NO_CONVERGENCE)
