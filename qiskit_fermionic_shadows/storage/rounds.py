"""Rounds and their samples as header fields and arrays, for shadow files and checkpoints alike."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array, pack
from .._base.limits import MAX_ORDER
from ..algebra import majorana
from ..algebra.encoding import Encoding
from ..algebra.rdm_space import MOST_MODES
from ..algebra.terms import Terms
from ..data.orbits import Orbits, orbit_size, whole_orbits
from ..data.plan import Plan
from ..data.record import Series
from ..data.round import MeasuredRound, Purpose, Round, Weighting
from ..data.settings import OrbitalRotations
from ..data.split import Split
from ..mitigation.choices import METHODS
from .archive import Archive
from .checks import SETTING_TYPES, read_samples, read_settings
from .fields import ArrayTable, Fields
from .header import newer

# The variances of a file's weights are squared once more on the way to an error bar.
_LARGEST_WEIGHT = 1e140


def round_fields(planned: Round, table: ArrayTable) -> dict[str, Any]:
    """The fields of a round, whose arrays go to the table."""
    plans = [
        {
            "kind": plan.settings.kind,
            "settings": table.add(plan.settings.table, SETTING_TYPES[plan.settings.kind]),
            "shots": table.add(plan.shots, np.int64),
        }
        for plan in planned.plans
    ]
    weighting = planned.weighting and {
        "offsets": table.add(planned.weighting.split.offsets, np.int64),
        "masks": table.add(planned.weighting.split.masks, np.int64),
        "weights": table.add(planned.weighting.split.weights, np.float64),
        "variances": table.add(planned.weighting.split.variances, np.float64),
        "blend": table.add(planned.weighting.blend, np.float64),
        "aim": table.add(planned.weighting.aim, np.float64),
    }
    orbits = planned.orbits and {
        "order": planned.orbits.order,
        "species": planned.orbits.num_species,
        "charges": table.add(planned.orbits.charges, np.int64),
        "covariances": table.add(planned.orbits.covariances, np.float64),
    }
    return ({"orbits": orbits} if orbits else {}) | {
        "purpose": planned.purpose.value,
        "part": planned.part,
        "random": planned.is_random,
        "mitigation": list(planned.mitigation),
        "plans": plans,
        "weighting": weighting,
    }


def read_round(
    fields: Fields, archive: Archive, num_modes: int, num_observables: int, earlier: Sequence[Round]
) -> Round:
    """The inverse of `round_fields`, for a round that follows the ``earlier`` ones of its series."""
    purpose, names = fields.value("purpose", str), fields.value("mitigation", list)
    if purpose not in list(Purpose):
        raise newer(f"holds a round of the unknown purpose {purpose!r:.80}")
    if unknown := [name for name in names if not isinstance(name, str) or name not in METHODS]:
        raise newer(f"uses the unknown mitigation method {unknown[0]!r:.80}")
    plans = []
    for block in fields.children("plans"):
        settings = read_settings(archive, block.array_name("settings"), block.value("kind", str), num_modes)
        plans.append(Plan(settings, shots := block.array("shots", np.int64, (len(settings),))))
        block.require(shots.min() > 0 and shots.sum(dtype=float) < 2**62, "shots", "made of positive counts")
    fields.require(plans, "plans", "a list of one plan or more")
    part, weighting = fields.count("part"), None
    if fields.has("weighting"):
        count = 1 + sum(before.part == part and before.weighting is not None for before in earlier)
        weighting = _read_weighting(fields.child("weighting"), plans, num_modes, (count, num_observables))
    return Round(
        plans=tuple(plans),
        purpose=Purpose(purpose),
        part=part,
        is_random=fields.value("random", bool),
        weighting=weighting,
        orbits=_read_orbits(fields.child("orbits"), plans, num_modes) if "orbits" in fields.names() else None,
        mitigation=tuple(names),
    )


def _read_orbits(fields: Fields, plans: Sequence[Plan], n: int) -> Orbits:
    order, species, table = fields.count("order"), fields.count("species"), plans[0].settings.table
    fields.require(1 <= order <= min(MAX_ORDER, n) and n <= MOST_MODES, "order", "an order of these modes")
    fields.require(species in (1, 2) and n % species == 0, "species", "a number of species of these modes")
    charges = fields.array("charges", np.int64, (n + 1,))
    is_rotated = len(plans) == 1 and isinstance(plans[0].settings, OrbitalRotations)
    is_whole = is_rotated and charges.min() >= 0 and len(table) % (size := orbit_size(charges)) == 0
    is_whole = is_whole and np.array_equal(table, whole_orbits(table[::size], charges))
    fields.require(is_whole, "charges", "made of those of the round's rotations")
    owners = np.arange(n) * species // n
    fields.require(not table[:, owners[:, None] != owners].any(), "species", "that of the round's rotations")
    count = sum(comb(n, j) for j in range(1, order + 1))
    covariances = fields.array("covariances", np.float64, (len(table) // size, count, count))
    is_positive = abs(covariances).max() < _LARGEST_WEIGHT and np.linalg.eigvalsh(covariances).min() > 1e-12
    fields.require(is_positive, "covariances", "positive definite")
    return Orbits(order, species, charges, covariances)


def _read_weighting(
    fields: Fields, plans: Sequence[Plan], num_modes: int, shape: tuple[int, int]
) -> Weighting:
    """``shape`` is that of the blend: the weighted rounds so far, and the observables."""
    count, allowed = sum(len(plan.shots) for plan in plans), pack(np.ones(num_modes, dtype=bool))
    offsets = fields.offsets("offsets", count, least_step=1)
    masks = fields.array("masks", np.int64, (offsets[-1], len(allowed)))
    fields.require(not np.any(masks & ~allowed), "masks", f"made of {num_modes} bits")
    weights = fields.array("weights", np.float64, (offsets[-1], shape[1]))
    fields.require(weights.size and abs(weights).max() < _LARGEST_WEIGHT, "weights", "within range")
    variances, aim = (
        fields.array("variances", np.float64, (count, shape[1])),
        fields.array("aim", np.float64, shape[1:]),
    )
    blend = fields.array("blend", np.float64, shape)
    totals = blend.sum(axis=0)
    fields.require(
        blend.min() >= 0 and totals.min() > 0 and totals.max() < 1 + 1e-9, "blend", "made of shares"
    )
    fields.require(aim.min() >= 0, "aim", "made of variances")
    return Weighting(Split([plan.settings for plan in plans], offsets, masks, weights, variances), blend, aim)


def series_fields(series: Series, table: ArrayTable) -> dict[str, Any]:
    """The fields of a series, with its rounds and their samples."""
    rounds = []
    for measured in series.rounds:
        rounds.append(round_fields(measured.round, table))
        for plan, samples in zip(rounds[-1]["plans"], measured.samples, strict=True):
            plan["bits"] = table.add(samples.bits)
            plan["calibration"] = {name: table.add(array) for name, array in samples.calibration.items()}
    terms = series.observables
    if terms is None:
        return {"observables": None, "rounds": rounds}
    observables = {
        "products": table.add(terms.products, np.int64),
        "parts": table.add(series.parts, np.int64),
        "offsets": table.add(terms.coefficients.indptr, np.int64),
        "terms": table.add(terms.coefficients.indices, np.int64),
        "coefficients": table.add(terms.coefficients.data, np.float64),
        "constants": table.add(terms.constants, np.float64),
    }
    return {"observables": observables, "rounds": rounds}


def read_series(fields: Fields, archive: Archive, encoding: Encoding) -> Series:
    """The inverse of `series_fields`."""
    series, n = Series(), encoding.num_modes
    if fields.has("observables"):
        series = Series((), *_read_observables(fields.child("observables"), n))
    count = 0 if series.observables is None else series.observables.num_observables
    rounds: list[MeasuredRound] = []
    for planned_fields in fields.children("rounds"):
        planned = read_round(planned_fields, archive, n, count, [measured.round for measured in rounds])
        samples = []
        for plan, entry in zip(planned.plans, planned_fields.children("plans"), strict=True):
            arrays = entry.child("calibration")
            calibration = {name: arrays.any_array(name) for name in arrays.names()}
            samples.append(read_samples(archive, entry.array_name("bits"), plan, calibration, encoding))
        methods = {np.asarray(block.calibration.get("methods", ())).tobytes() for block in samples}
        planned_fields.require(planned.weighting is None or len(methods) == 1, "plans", "mitigated alike")
        rounds.append(MeasuredRound(planned, tuple(samples)))
    return Series(tuple(rounds), series.observables, series.parts)


def _read_observables(fields: Fields, num_modes: int) -> tuple[Terms, Array]:
    products = fields.array("products", np.int64, (None, majorana.num_words(num_modes)))
    allowed = pack(np.ones(2 * num_modes, dtype=bool))
    fields.require(not np.any(products & ~allowed), "products", f"made of {2 * num_modes} Majoranas")
    offsets = fields.offsets("offsets", None, least_step=0)
    terms = fields.array("terms", np.int64, (offsets[-1],))
    fields.require(
        np.all((terms >= 0) & (terms < len(products))), "terms", "made of places among the products"
    )
    values = fields.array("coefficients", np.float64, terms.shape)
    fields.require(np.all(abs(values) < _LARGEST_WEIGHT), "coefficients", "within range")
    coefficients = csr_array((values, terms, offsets), shape=(len(offsets) - 1, len(products)), copy=True)
    constants = fields.array("constants", np.float64, (len(offsets) - 1,))
    return Terms(products, coefficients, constants), fields.array("parts", np.int64, (len(products),))
