"""The errors of mitigated rounds as version 0.1.0 had them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..estimation.fragments import RoundEstimate
from ..estimation.products import ProductEstimates
from ..measurement.split import Split
from .reader import CorrectingReader


class ReplayReader(CorrectingReader):
    """For a call that is planned again from the seed in a checkpoint folder of version 1.

    A round's error sized the next round, so only the same error leads to the jobs that the folder has. It
    allowed for unseen outcomes product by product, as the error of an RDM's expectation does.
    """

    def _with_errors(self, estimate: RoundEstimate, entries: ProductEstimates, split: Split) -> RoundEstimate:
        stds = entries.combine(csr_array(split.weights.T)).std
        return replace(estimate, variances=stds**2, unseen=np.zeros(len(stds)))
