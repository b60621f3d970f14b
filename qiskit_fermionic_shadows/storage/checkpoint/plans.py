"""What a submission is to run, in a form that any later release can run and read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import pack
from ...algebra.encoding import Encoding
from ...circuits.circuit_sets import STATE, CircuitSet, Variant
from ...circuits.gates import FSWAP, SettingCircuits
from ...circuits.variants.insertions import STRATA, FaultModel
from ...circuits.variants.pulses import NAMES, FaultRates
from ...data.record import Record
from ...data.round import Round
from ..archive import FileError
from ..fields import ArrayTable, Fields
from ..rounds import read_round, round_fields
from .journal import PLAN, Journal

# A damaged file must not ask for a circuit that is folded without end.
_MOST_NOISE_FACTOR = 1000


@dataclass(frozen=True, eq=False)
class SubmissionPlan:
    """The rounds of one submission, and their circuits.

    Attributes:
        rounds: Each with the place of its state in the call. None if the submission only adds circuits to the
            rounds of the one before.
        circuits: Each set with the place of its round. The sets are the submission's *tasks*, in this order.
    """

    rounds: Sequence[tuple[int, Round]] | None
    circuits: Sequence[tuple[int, CircuitSet]]


def save_plan(journal: Journal, plan: SubmissionPlan, records: Sequence[Record]) -> None:
    """Write the plan of the present submission. ``records`` are those of the call's states."""
    table, rounds = ArrayTable(), None
    if plan.rounds is not None:
        rounds = [{"state": state, **round_fields(planned, table)} for state, planned in plan.rounds]
        for fields, (state, planned) in zip(rounds, plan.rounds, strict=True):
            if planned.is_random and (ensemble := records[state].ensemble) is not None:
                fields["ensemble"] = {
                    "name": ensemble.name,
                    "parameters": table.add(ensemble.parameters, np.float64),
                }
    circuits = [{"round": place, **_circuit_fields(each, table)} for place, each in plan.circuits]
    journal.save(PLAN, {"rounds": rounds, "circuits": circuits}, table)


def _circuit_fields(circuits: CircuitSet, table: ArrayTable) -> dict[str, object]:
    measurements = circuits.measurements
    return {
        "purpose": circuits.purpose,
        "plan": circuits.plan,
        "settings": table.add(circuits.settings, np.int64),
        "shots": table.add(circuits.shots, np.int64),
        "qubits": None if circuits.qubits is None else table.add(np.array(circuits.qubits), np.int64),
        "gates": table.add(measurements.gates, np.int16),
        "angles": table.add(measurements.angles, np.float64),
        "offsets": table.add(measurements.offsets, np.int64),
        "masks": table.add(measurements.masks, np.int64),
        "flips": table.add(measurements.flips, np.uint8),
        **({} if circuits.noise_factor == 1 else {"noise_factor": circuits.noise_factor}),
        "notes": {name: table.add(array) for name, array in circuits.notes.items()},
        **({} if circuits.variant is None else {"variant": _variant_fields(circuits.variant, table)}),
    }


def _variant_fields(variant: Variant, table: ArrayTable) -> dict[str, object]:
    return {
        "noise_factor": variant.noise_factor,
        "merged": variant.is_merged,
        "echo": variant.is_echo,
        "mirror": variant.is_mirror,
        "values": None if variant.values is None else table.add(variant.values, np.float64),
        "angles": None if variant.angles is None else table.add(variant.angles, np.float64),
        "table": None if variant.table is None else table.add(variant.table, np.int32),
        "stratum": variant.stratum and variant.stratum.label,
        "faults": variant.faults and _fault_fields(variant.faults, table),
    }


def _fault_fields(model: FaultModel, table: ArrayTable) -> dict[str, object]:
    pulses, rates = model.rates.arrays()
    return {
        "pulses": table.add(pulses, np.int64),
        "rates": table.add(rates, np.float64),
        "checked": table.add(model.checked, np.int64),
        "seen_part": model.seen_part,
    }


def _read_insertions(fields: Fields, count: int) -> dict[str, Any]:
    """The fields of a `Variant` that serve the cancellation of faults, for a set of ``count`` circuits."""
    found: dict[str, Any] = {}
    if fields.has("table"):
        found["table"] = table = fields.array("table", np.int32, (None, 4))
        fields.require(
            np.all(table >= 0) and np.all(table[:, 0] < len(NAMES)), "table", "made of known steps"
        )
    if fields.has("faults"):
        own = fields.child("faults")
        pulses = own.array("pulses", np.int64, (None, 3))
        rates = FaultRates.of(pulses, own.array("rates", np.float64, (len(pulses), 16)))
        found["faults"] = FaultModel(
            rates, own.array("checked", np.int64, (count,)), own.value("seen_part", float)
        )
        found["stratum"] = STRATA[fields.count("stratum", len(STRATA))]
    return found


def _read_noise_factor(fields: Fields) -> int:
    factor = fields.count("noise_factor", _MOST_NOISE_FACTOR)
    fields.require(factor % 2, "noise_factor", "odd")
    return factor


def _read_variant(fields: Fields, count: int) -> Variant:
    values, angles = (
        fields.array(name, np.float64, (None,)) if fields.has(name) else None for name in ("values", "angles")
    )
    return Variant(
        noise_factor=_read_noise_factor(fields),
        is_merged=fields.value("merged", bool),
        is_echo=fields.value("echo", bool),
        is_mirror=fields.has("mirror") and fields.value("mirror", bool),
        values=values,
        angles=angles,
        **_read_insertions(fields, count),
    )


def adds_to_last_submission(journal: Journal) -> bool:
    """Whether the next submission, which has a plan, only adds circuits to the rounds of the present one."""
    with journal.opened(PLAN, ahead=1) as (fields, _):
        return not fields.has("rounds")


def has_mitigated_round(journal: Journal) -> bool:
    """Whether any round that the journal holds for a call that has not begun again runs with mitigation."""
    ahead = 0
    while journal.has(PLAN, ahead := ahead + 1):
        with journal.opened(PLAN, ahead) as (fields, _):
            rounds = fields.children("rounds") if fields.has("rounds") else ()
            if any(entry.value("mitigation", list) for entry in rounds):
                return True
    return False


def read_plan(
    journal: Journal, records: Sequence[Record], running: Sequence[tuple[int, Round]] = ()
) -> SubmissionPlan:
    """The plan of the present submission, given the records before it and the rounds that it may add to."""
    with journal.opened(PLAN) as (fields, archive):
        rounds: list[tuple[int, Round]] = []
        for entry in fields.children("rounds") if not running else ():
            record = records[state := entry.count("state", len(records))]
            observables, earlier = record.series[0].observables, [past.round for past in record.rounds()]
            count = 0 if observables is None else observables.num_observables
            rounds.append((state, read_round(entry, archive, record.system.num_modes, count, earlier)))
            if rounds[-1][1].is_random:
                _check_ensemble(entry.child("ensemble"), record)
        circuits = []
        for entry in fields.children("circuits"):
            state, planned = (running or rounds)[place := entry.count("round", len(running or rounds))]
            circuits.append((place, _read_circuits(entry, planned, records[state].system.encoding)))
        return SubmissionPlan(None if running else rounds, circuits)


def _check_ensemble(fields: Fields, record: Record) -> None:
    ours, parameters = record.ensemble, fields.array("parameters", np.float64, (None,))
    is_alike = ours is not None and (ours.name, ours.parameters.shape) == (
        fields.value("name", str),
        parameters.shape,
    )
    if ours is None or not is_alike or not np.allclose(ours.parameters, parameters, rtol=1e-5, atol=1e-9):
        raise FileError("holds settings that were drawn from another ensemble than this call's.")


def _read_circuits(fields: Fields, planned: Round, encoding: Encoding) -> CircuitSet:
    width, purpose = encoding.num_qubits, fields.value("purpose", str)
    fields.require(purpose in (STATE, *planned.mitigation), "purpose", "one that its round has")
    shots, allowed = fields.array("shots", np.int64, (None,)), pack(np.ones(width, dtype=bool))
    offsets = fields.offsets("offsets", len(shots), least_step=0)
    gates, flips = (
        fields.array("gates", np.int16, (offsets[-1], 3)),
        fields.array("flips", np.uint8, (len(shots), None)),
    )
    masks = fields.array("masks", np.int64, (*flips.shape, len(allowed)))
    plan, settings = fields.count("plan", len(planned.plans)), fields.array("settings", np.int64, (None,))
    fields.require(np.all(shots >= 0), "shots", "made of counts")
    fields.require(np.all((gates >= 0) & (gates < [FSWAP + 1, width, width])), "gates", "made of known gates")
    fields.require(
        np.all((settings >= 0) & (settings < len(planned.plans[plan].shots))), "settings", "in range"
    )
    notes = fields.child("notes")
    return CircuitSet(
        purpose=purpose,
        measurements=SettingCircuits(
            width, gates, fields.array("angles", np.float64, (len(gates),)), offsets, masks, flips
        ),
        shots=shots,
        plan=plan,
        settings=settings,
        qubits=tuple(fields.array("qubits", np.int64, (width,)).tolist()) if fields.has("qubits") else None,
        noise_factor=_read_noise_factor(fields) if "noise_factor" in fields.names() else 1,
        notes={name: notes.any_array(name) for name in notes.names()},
        variant=_read_variant(fields.child("variant"), len(shots)) if "variant" in fields.names() else None,
    )
