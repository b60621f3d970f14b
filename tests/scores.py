"""Judging error bars by their z-scores, (value − truth) / std, over independent repeats of a call.

The mean of z² is 1 for right errors, and 1.23 for errors that are a tenth too small. From N independent
scores it is known to √(2/N). The share of 95% intervals that cover needs three times as many scores to see
the same fault, so it only guards the tails. Nothing here uses the package.
"""

from functools import cache
from itertools import combinations

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from tests.oracles import in_sector, majorana_product
from tests.schemes.operators import on_qubits, two_body

# A bound is this many standard errors wide, so a sound test fails for about one seed in ten thousand.
SIGMAS = 4
# The mean of z² when errors are a tenth too large, which the manual allows.
CAUTIOUS = 1 / 1.1**2


@cache
def unrelated_observables(num_modes, count, conserving=False, num_particles=None):
    """One- and two-body observables whose estimates are nearly independent, though they share their shots.

    They are orthonormal and traceless, on the states with ``num_particles`` if that is given.
    """
    rng = np.random.default_rng(0)
    if conserving or num_particles:
        spanning = [
            two_body(num_modes, seed, keep_spins=np.size(num_particles) == 2) for seed in range(count)
        ]
        matrices = np.array([on_qubits(operator).to_matrix() for operator in spanning])
    else:
        indices = [own for degree in (2, 4) for own in combinations(range(2 * num_modes), degree)]
        products = [majorana_product(own, num_modes) for own in indices]
        matrices = np.tensordot(rng.normal(size=(count, len(indices))), products, 1)
    kept = np.flatnonzero(in_sector(num_modes, num_particles)) if num_particles else np.arange(2**num_modes)
    matrices -= matrices[:, kept, kept].mean(axis=1)[:, None, None] * np.eye(2**num_modes)
    rows = matrices[:, kept][:, :, kept].reshape(count, -1)
    mixing = np.linalg.inv(np.linalg.cholesky((rows @ rows.conj().T).real / len(kept)))
    return [SparsePauliOp.from_operator(matrix) for matrix in np.tensordot(mixing, matrices, 1)]


def stacked(results):
    """The values and the errors of pubs' results, each with a row for each pub."""
    return np.array([result.data.evs for result in results]), np.array([r.data.stds for r in results])


def stacked_rdms(shadows, orders):
    """The same for the upper triangles of shadows' packed RDMs."""
    rows = [[upper(shadow.rdm(order, packed=True)) for order in orders] for shadow in shadows]
    values, stds = np.array([np.concatenate(row, axis=1) for row in rows]).transpose(1, 0, 2)
    return values, stds.real


def upper(matrices):
    """The upper triangle of a matrix, or of each in a stack."""
    matrices = np.asarray(matrices)
    return matrices[(..., *np.triu_indices(matrices.shape[-1]))]


def mean_and_doubt(samples):
    """The mean, and how far it may be off. The entries of a row share shots, so a row is one sample."""
    per_run = np.reshape(samples, (len(samples), -1)).mean(axis=1)
    return per_run.mean(), SIGMAS * per_run.std(ddof=1) / np.sqrt(len(per_run))


def assert_calibrated(values, stds, exact=None, *, sees):
    """The values are unbiased, and their errors neither too small nor more than a tenth too large.

    ``values`` and ``stds`` have a row for each repeat. Without ``exact``, as where a device's bias remains,
    the errors are compared with the scatter about the mean. The bound comes from the scores' own spread. So
    that outliers cannot widen it, it never passes errors that fall short by the part ``sees``, such as 0.1.
    """
    runs = len(values)
    if exact is None:
        scores = (values - values.mean(axis=0)) / stds * np.sqrt(runs / (runs - 1))
    else:
        scores = (values - exact) / stds
        # A value and its own error are correlated, so bias is counted in the error of a typical run.
        shifts = (values - exact) / np.sqrt(np.mean(stds**2, axis=0))
        largest = np.abs(shifts.mean(axis=0)).max() * np.sqrt(runs)
        assert largest < SIGMAS + 1, f"the mean of one value is {largest:.1f} of its standard errors off"
        # A fault that damps all values shifts each towards zero, which a plain mean would cancel.
        shift, doubt = mean_and_doubt((shifts * np.exp(-1j * np.angle(exact))).real)
        assert abs(shift) < doubt, f"values lie {shift:+.2f} ± {doubt / SIGMAS:.2f} errors further from zero"
    square, doubt = mean_and_doubt(np.abs(scores) ** 2)
    # The doubt grows with z² itself, so it is scaled to the z² of each bound.
    low, high = CAUTIOUS * (1 - doubt / square), min(1 + doubt / square, (1 - sees) ** -2)
    assert low < square < high, f"the mean of z² is {square:.2f}, not between {low:.2f} and {high:.2f}"
    assert_covers(scores)


def assert_covers(scores):
    """At least 95% of the 95% intervals hold the truth."""
    rate, doubt = mean_and_doubt(np.abs(scores) <= 1.96)
    doubt = max(doubt, SIGMAS * np.sqrt(0.95 * 0.05 / np.size(scores)))
    assert rate > 0.95 - doubt, f"{rate:.1%} ± {doubt / SIGMAS:.1%} of the intervals cover"
