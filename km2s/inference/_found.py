"""What a method of inference found, as the rules for limits ask for it."""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen

from km2s.core import FloatArray, IntArray
from km2s.inference._sparse import Matrix, dense
from km2s.inference._uncertainty import Uncertainty


@frozen(eq=False)
class Found:
    """The uncertainty of every output of a trace.

    Under a normal limit, `places` are each output's positions among all the numbers, and `block`
    gives the covariance at some of those.
    """

    outputs: Sequence[Uncertainty]
    places: Sequence[IntArray] = ()
    block: Callable[[IntArray], Matrix] | None = None

    def correlation(self, outputs: Sequence[int]) -> FloatArray:
        """That of p outputs at each point, shape (p, p, k). A single number is at every point.

        An output that does not vary at a point is correlated with no other there.
        """
        if self.block is None:
            draws = np.broadcast_arrays(*(self.outputs[i].deviations for i in outputs))
            centred = np.nan_to_num(draws - np.nan_to_num(draws).mean(axis=1, keepdims=True))
            covariance = np.einsum("ibk,jbk->ijk", centred, centred)
        else:
            places = np.transpose(np.broadcast_arrays(*(self.places[i] for i in outputs)))
            blocks = []
            for distinct, order in (np.unique(own, return_inverse=True) for own in places):
                blocks.append(dense(self.block(distinct))[np.ix_(order, order)])
            covariance = np.stack(blocks, axis=-1)
        varying = np.array(np.broadcast_arrays(*(self.outputs[i].se > 0 for i in outputs)))
        scale = np.where(varying, np.sqrt(covariance.diagonal().T.clip(0.0)), np.inf)
        correlation = np.nan_to_num(covariance / scale / scale[:, None]).clip(-1.0, 1.0)
        return np.where(np.eye(len(outputs), dtype=bool)[..., None], 1.0, correlation)

    def within(self, output: int) -> FloatArray:
        """The correlation of one output's points. One that does not vary may move with any."""
        own = self.outputs[output]
        if self.block is None:
            covariance = np.atleast_2d(np.cov(np.nan_to_num(own.deviations).T))
        else:
            covariance = dense(self.block(self.places[output]))
        scale = np.sqrt(np.where(own.se > 0, covariance.diagonal(), np.nan))
        found: FloatArray = np.nan_to_num(covariance / scale / scale[:, None], nan=1.0).clip(0, 1)
        return found
