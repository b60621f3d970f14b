"""How an energy changes if its state is turned by exp(−i Σ t_k G_k), for Hermitian generators G.

To second order it gains t·g + t·ht / 2. The *slopes* are g_k = ⟨i [G_k, H]⟩, and h holds the *curvatures*.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, eye_array

from .._base.arrays import Array, pack
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.terms import Terms
from ..schemes.auto.rotations.ci_state import Action, CIState, positions

# Products are multiplied this many pairs at a time.
_PAIRS = 2**21
# A combination of generators is left out if it turns the state less than this part of the most that any does.
_LEAST_TURN = 0.05
# Weights are rounded to this many decimals, so that a checkpoint knows the call again.
_DECIMALS = 4


def one_by_one(products: Array) -> Terms:
    """Each product as an observable."""
    return Terms(products, csr_array(eye_array(len(products))), np.zeros(len(products)))


def slope_operators(hamiltonian: Terms, generators: Terms) -> Terms:
    """i [G, H] for each generator. If both have two bodies, it has three."""
    found: list[tuple[Array, Array, Array]]
    found = [(np.zeros(0, dtype=np.int64), hamiltonian.products[:0], np.zeros(0))]
    for owners, products, values in _commutators(hamiltonian, generators):
        part = Terms.gather(owners, products, values, generators.num_observables)
        entries = part.coefficients.tocoo()
        found.append((entries.row, part.products[entries.col], entries.data))
    owners, products, values = map(np.concatenate, zip(*found, strict=True))
    return Terms.gather(owners, products, values, generators.num_observables)


def two_body_slope(hamiltonian: Terms, generator: Terms, is_filled: Array) -> Terms:
    """i [G, H], without the three-body part that it has in normal order with respect to a determinant."""
    whole = slope_operators(hamiltonian, generator)
    entries = whole.coefficients.tocoo()
    return Terms.gather(*_two_body(entries.row, whole.products[entries.col], entries.data, is_filled), 1)


def two_body_slopes(hamiltonian: Terms, generators: Terms, is_filled: Array, means: Array) -> Array:
    """The mean of `two_body_slope` for each generator, from those of the products by rank."""
    total = np.zeros(generators.num_observables)
    for summands in _commutators(hamiltonian, generators):
        owners, products, values = _two_body(*summands, is_filled)
        total += np.bincount(owners, values * means[majorana.ranks(products, len(is_filled))], len(total))
    return total


def _two_body(owners: Array, products: Array, values: Array, is_filled: Array) -> tuple[Array, Array, Array]:
    """Each product Γ of six Majoranas becomes Γ − :Γ:, where :Γ: has Z − ⟨Z⟩ for each factor Z = 1 − 2n."""
    words, is_long = products[:, 0], majorana.degrees(products) > 4
    factors = words & words >> 1 & majorana.EVEN_BITS
    [rows] = np.nonzero(is_long & (factors != 0))
    words, factors, weights, count = words[rows], factors[rows], -values[rows], len(rows)
    while len(having := np.flatnonzero(factors)):
        lowest = factors[having] & -factors[having]
        factors[having] ^= lowest
        signs = np.where(is_filled[np.bitwise_count(lowest - 1) // 2], 1.0, -1.0)
        rows, factors = np.append(rows, rows[having]), np.append(factors, factors[having])
        words, weights = (
            np.append(words, words[having] ^ 3 * lowest),
            np.append(weights, signs * weights[having]),
        )
    return (
        np.append(owners[~is_long], owners[rows[count:]]),
        np.vstack([products[~is_long], words[count:, None]]),
        np.append(values[~is_long], weights[count:]),
    )


def _commutators(hamiltonian: Terms, generators: Terms) -> Iterator[tuple[Array, Array, Array]]:
    entries, weights = generators.coefficients.tocoo(), hamiltonian.coefficients.toarray()[0]
    step, is_odd = max(1, _PAIRS // max(len(hamiltonian), 1)), majorana.degrees(hamiltonian.products) & 1
    for start in range(0, entries.nnz, step):
        left = generators.products[entries.col[start : start + step]]
        shared = np.bitwise_count((left[:, None] & hamiltonian.products).view(np.uint64)).sum(axis=2)
        # Products commute if their shared factors and the product of their degrees are alike in parity.
        ours, theirs = np.nonzero((shared & 1) != np.outer(majorana.degrees(left) & 1, is_odd))
        products, exponents = majorana.multiply(left[ours], hamiltonian.products[theirs])
        values = 2.0 * (exponents - 2) * entries.data[start + ours] * weights[theirs]
        yield entries.row[start + ours], products, values


def overlaps(bra: CIState, products: Array, ket: CIState, num_modes: int) -> Array:
    """⟨bra|Γ|ket⟩ for each product. The determinants of ``bra`` are in increasing order."""
    x, z, signs = Encoding.jordan_wigner(num_modes).to_paulis(products)
    x, z = pack(x)[:, 0], pack(z)[:, 0]
    values, order = np.zeros(len(products), dtype=complex), np.argsort(x, kind="stable")
    for family in np.split(order, np.flatnonzero(np.diff(x[order])) + 1) if len(x) else ():
        places = positions(bra.determinants, ket.determinants ^ x[family[0]])
        met = places >= 0
        parities = 1.0 - 2 * (np.bitwise_count(z[family, None] & ket.determinants[met]) & 1)
        values[family] = parities @ (bra.amplitudes[places[met]].conj() * ket.amplitudes[met])
    return np.asarray(values * signs * 1j ** (np.bitwise_count(x & z) & 3))


def simulated_slopes(hamiltonian: Terms, products: Array, state: CIState, num_modes: int) -> Array:
    """The slope along each product, for a list of determinants."""
    action = _action(hamiltonian, num_modes)
    sources, moves, values = action.elements(state.determinants)
    reached, places = np.unique(action.targets(state.determinants[sources], moves), return_inverse=True)
    image = csr_array((values, (places, sources)), (len(reached), len(state.determinants))) @ state.amplitudes
    if not len(reached):
        return np.zeros(len(products))
    return np.asarray(2 * overlaps(CIState(reached, image), products, state, num_modes).imag)


def generators_towards(wanted: list[CIState], generators: Terms, state: CIState, num_modes: int) -> Terms:
    """For each of some vectors, the real combination G of the generators for which −iG|state⟩ is nearest.

    The part along the state itself does not count.
    """
    action = _action(generators, num_modes)
    sources, moves, values = action.elements(state.determinants)
    targets = action.targets(state.determinants[sources], moves)
    space = np.unique(np.concatenate([targets, *(each.determinants for each in (state, *wanted))]))
    cells, count = (np.searchsorted(space, targets), action.operators[moves]), generators.num_observables
    turned = csr_array((-1j * values * state.amplitudes[sources], cells), (len(space), count)).toarray()
    own, *others = (amplitudes_on(space, each) for each in (state, *wanted))
    columns = np.column_stack([turned, *others])
    columns -= np.outer(own, own.conj() @ columns)
    parts = np.vstack([columns.real, columns.imag])
    weights = np.linalg.lstsq(parts[:, :count], parts[:, count:], rcond=_LEAST_TURN)[0]
    sums = (csr_array(np.round(weights.T, _DECIMALS)) @ generators.coefficients).tocoo()
    return Terms.gather(sums.row, generators.products[sums.col], sums.data, len(wanted))


def amplitudes_on(determinants: Array, state: CIState) -> Array:
    """Those of a state on some increasing determinants."""
    places = positions(state.determinants, determinants)
    return np.where(places >= 0, state.amplitudes[places], 0)


def curvatures(hamiltonian: Terms, generators: Terms, determinant: int, num_modes: int) -> Array:
    """h at one determinant, for generators that reach every determinant to which H takes it.

    That is 2 Re⟨G_k H G_l⟩ − Re⟨H G_k G_l + H G_l G_k⟩.
    """
    turns, energy = _action(generators, num_modes), _action(hamiltonian, num_modes)
    start = np.array([determinant])
    space = np.union1d(start, turns.targets(start, turns.elements(start)[1]))
    vector = (space == determinant).astype(float)

    def elements(action: Action) -> tuple[Array, Array, Array, Array]:
        sources, moves, values = action.elements(space)
        targets = positions(space, action.targets(space[sources], moves))
        kept = targets >= 0
        return action.operators[moves[kept]], targets[kept], sources[kept], values[kept]

    _, targets, sources, values = elements(energy)
    matrix = csr_array((values, (targets, sources)), (len(space),) * 2)
    owners, targets, sources, values = elements(turns)
    turned, turned_image = (
        csr_array((values * column[sources], (targets, owners)), (len(space), generators.num_observables))
        for column in (vector, matrix @ vector)
    )
    turned.eliminate_zeros()
    half = ((matrix @ turned - turned_image).conj().T @ turned).toarray().real
    return np.asarray(half + half.T)


def _action(terms: Terms, num_modes: int) -> Action:
    return Action(terms.products, csr_array(terms.coefficients.T), num_modes)
