"""``"cancellation"``: insert the faults that post-selection cannot see, and subtract what they do.

Every setting also runs in a few strata of insertions (``circuits/variants/insertions.py``), whose signed sum
with the plain shots is free of faults. The faults are drawn from a model that an earlier round has learned.
Their number is not taken from that model, but from Clifford echoes in the same round (``learning/scale.py``).
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from ..._base.arrays import Array, pack
from ...circuits.circuit_sets import STATE, CircuitSet, Variant
from ...circuits.variants.insertions import STRATA, CircuitFaults, FaultModel, Stratum, left_out
from ...circuits.variants.pulses import CZ, obstacle_to_learning
from ...circuits.variants.steps import steps_of
from ...data.plan import apportion
from ...estimation.products import ProductEstimates
from ...statistics.systematics import Systematics
from ..calibration import ArrayReader, Calibration, require
from ..compiled_state import CompiledState
from ..learning.doubts import Doubts, spread_of
from ..learning.noise_model import LearnedNoise
from ..learning.scale import Scale, clifford_echo
from ..learning.state_pulses import lesson_shots, likely_faults, pulses_run
from ..method import ExecutedPlan, Lesson, Mitigation, Summed
from ..residuals import Residuals
from ..signed_sums import dealt_to, with_strata
from ..variants import (
    clifford_circuit,
    kept_variants,
    repeated,
    restored_variants,
    sets_by_label,
    variant_key,
    variant_shots,
)
from .extrapolation import FADING_FAULTS, Extrapolation
from .local_extrapolation import LocalExtrapolation
from .noise_learning import NoiseLearning
from .parity import Parity
from .particle_number import ParticleNumber
from .readout import Readout
from .reference import Reference
from .robust import Robust
from .twirling import Twirling

# The bits of an outcome have to fit in one word.
_MOST_QUBITS = 62
# With more faults than this in a shot, the signs leave less than a hundredth of the shots' worth.
_MOST_FAULTS = 2.2
# A stratum is left out if its weight is below this part of the tolerance.
_NEGLIGIBLE = 0.04
# So many seen faults are left to the check that the series for them errs by this part of the tolerance.
_OF_SERIES = 0.15
# No plan is made for a finer tolerance than this. The model is not that good.
_FINEST = 2e-4
# For the split of the shots: a plain shot's variance is this plus its unseen faults, times an inserted one's.
_STATE_VARIANCE = 0.2
# Where a row of shots shares its insertions, an inserted shot has this many times the variance.
_VARIANCE_OF_ROWS = 2.5

# A round has this many Clifford echoes, and one circuit that only measures.
_NUM_ECHOES = 8
# They have at least this many shots.
_LEAST_ECHO_SHOTS = 900
# They count the unseen faults to a part of this over the root of their shots, on LUCJ states.
_ECHO_DEVIATION = 5.0
# The learning has this part of their shots,
_LESSON_SHARE = 0.55
# and at least this many.
_LEAST_LESSON_SHOTS = 5000
# A lesson this small has short sequences, whose errors fall as 1 / shots. They are a third of the tolerance
# after this many shots, times the unseen faults over that tolerance,
_SHORT_LESSON_SHOTS = 2000
# and from this many shots on the sequences have their full length.
_FULL_LESSON_SHOTS = 20_000
# The further wait for the learning is as bad as this many shots on a device of IBM's.
_WAIT_SHOTS = 12_000
# Extrapolation takes at least this many times the shots.
_GAIN = 3

# For a forecast: each cancelled fault leaves this systematic error, over the norm of the coefficients.
_LIKELY_BIAS = 0.0026
# That grows with a listed ZZ rate above this many Hz, as the model has no errors of waiting pairs.
_HARMLESS_ZZ = 8000

# The corrections of an observable's terms may cancel where their errors do not, so this part of them adds up.
_UNCANCELLED = 0.1
# Weights and rates are saved in steps of this size.
_STEP = 2.0**-40
# No model is scaled to more faults of one kind in a shot than this, which keeps the weights finite.
_MOST_SCALED = 2.0


@dataclass(frozen=True)
class _Round:
    """The ``labels`` of a round's strata, its ``doubts``, and the part of the shots that is ``left_out``.

    The ``key`` differs from round to round, since each has echoes of its own.
    """

    labels: tuple[int, ...]
    doubts: Doubts
    left_out: float
    key: bytes


@dataclass(frozen=True, eq=False)
class Cancellation(Mitigation):
    """Sized for a ``state`` with so many ``unseen`` and ``seen`` faults in a shot; see `FaultModel`."""

    name, code = "cancellation", 20
    levels, runs_variants = ("full",), True
    requires, uses = (Readout.name, Twirling.name), (Parity.name, ParticleNumber.name)
    replaces = excludes = (Robust.name, LocalExtrapolation.name, Extrapolation.name, Reference.name)

    state: CompiledState | None = None
    strata: tuple[Stratum, ...] = ()
    unseen: float = 0.0
    seen: float = 0.0
    seen_part: float = 1.0

    def sized_for(self, state: CompiledState, earlier: Sequence[Mitigation]) -> Mitigation | str:
        if (obstacle := _obstacle(state)) is not None:
            return f'mitigation="cancellation" {obstacle}. Use mitigation="full", which does without.'
        unseen, seen = likely_faults(state, is_checked=any(isinstance(method, Parity) for method in earlier))
        if unseen + seen > _MOST_FAULTS:
            return (
                f'mitigation="cancellation" bears up to {_MOST_FAULTS} faults in a shot, and this circuit '
                f'has about {unseen + seen:.1f}. Use fewer gates, or mitigation="full".'
            )
        tolerance, part = max(state.tolerance, _FINEST), 1.0
        while left_out(STRATA, 0.0, part * seen) > _OF_SERIES * tolerance:
            part -= 0.05
        unseen, seen = unseen + (1 - part) * seen, part * seen
        strata = [each for each in STRATA if abs(each.weight(unseen, seen)) > _NEGLIGIBLE * tolerance]
        return Cancellation(state, tuple(strata or STRATA[1:2]), unseen, seen, part)

    def pays(self, state: CompiledState, earlier: Sequence[Mitigation]) -> bool:
        if state.reference is not None or isinstance(sized := self.sized_for(state, earlier), str):
            return False
        assert isinstance(sized, Cancellation)
        if state.is_wide:
            local = LocalExtrapolation().sized_for(state, earlier)
            if isinstance(local, LocalExtrapolation) and local.beats(sized.overhead):
                return False
        elif state.faults > FADING_FAULTS:
            return True
        if state.has_dear_rows:
            return False
        is_known = lesson_shots(state) > 0
        fixed = _LEAST_ECHO_SHOTS + (not is_known) * (_LEAST_LESSON_SHOTS + _WAIT_SHOTS)
        raw = state.variance / max(state.tolerance, _FINEST) ** 2
        return min(_GAIN * sized.overhead * raw, state.target.shots or np.inf) * (1 - 1 / _GAIN) > fixed

    def lesson(self, shots: float) -> Lesson | None:
        assert self.state is not None
        part, known = self._echo_share / (1 + self._echo_share), lesson_shots(self.state)
        short = _SHORT_LESSON_SHOTS * self.unseen / max(self.state.tolerance, _FINEST)
        short = min(short, _FULL_LESSON_SHOTS, (self.state.target.shots or np.inf) / 8)
        wanted = max(_LESSON_SHARE * part * shots, short)
        if not self.state.may_wait or (known and wanted < 2 * known + _LEAST_LESSON_SHOTS):
            return None
        return Lesson(NoiseLearning.name, max(int(wanted - known), _LEAST_LESSON_SHOTS))

    @property
    def _inflation(self) -> float:
        """Of the variance for each plain shot, from the strata's noise and the signal that they cancel."""
        return float((1 + sum(self._shares)) * (np.exp(self.unseen) * np.cosh(self.seen)) ** 2)

    @property
    def _echo_share(self) -> float:
        """The echoes' shots over those of the state and its strata: the ratio of their deviations."""
        assert self.state is not None
        variance = self.state.variance * self._inflation * (1 + sum(self._shares)) * np.exp(self.seen)
        return float(_ECHO_DEVIATION * self.state.harm * self.unseen / np.sqrt(variance))

    @property
    def _shares(self) -> list[float]:
        """Each stratum's shots over the plain ones. The fewest in all go as weight times deviation."""
        of_inserted = _VARIANCE_OF_ROWS if self.state and self.state.shares_draws else 1
        deviation = np.sqrt(min(_STATE_VARIANCE + self.unseen, 1) / of_inserted)
        return [float(abs(each.weight(self.unseen, self.seen)) / deviation) for each in self.strata]

    @property
    def overhead(self) -> float:
        """The factor by which it raises all shots of a large call, at equal precision."""
        return self._inflation * (1 + sum(self._shares)) * (1 + (1 + _LESSON_SHARE) * self._echo_share) ** 2

    def _echo_shots(self, state_shots: int) -> int:
        share = self._echo_share * (1 + sum(self._shares))
        return max(int(share * state_shots), min(_LEAST_ECHO_SHOTS, 9 * state_shots))

    def residuals(self, earlier: Residuals) -> Residuals:
        if self.state is None:
            return earlier
        crosstalk = max(self.state.compiler.device.typical_zz / _HARMLESS_ZZ, 1)
        return replace(
            earlier.with_gates_corrected(),
            ansatz=0.0,
            inflation=earlier.inflation * self._inflation * (1 + (1 + _LESSON_SHARE) * self._echo_share),
            bias=crosstalk * _LIKELY_BIAS * (self.unseen + self.seen**2 / 2),
        )

    def most_shots(self, state_shots: int) -> int:
        of_strata = sum(variant_shots(share, state_shots, _least_shots(share)) for share in self._shares)
        return of_strata + self._echo_shots(state_shots) if self.strata else 0

    def variants(self, circuits: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        assert self.state is not None
        rates, modelled = LearnedNoise.of(self.state.memory).rates, []
        for part in circuits:
            assert part.checked is not None
            model = FaultModel(rates, part.checked[:, 0], self.seen_part)
            modelled.append(replace(part, variant=replace(part.variant or Variant(), faults=model)))
        added = []
        for stratum, share in zip(self.strata, self._shares, strict=True):
            added += repeated(
                modelled,
                self.name,
                share,
                is_random=is_random,
                label=stratum.label,
                least=_least_shots(share),
                stratum=stratum,
            )
        return [*added, *self._echoes(modelled)]

    def _echoes(self, circuits: Sequence[CircuitSet]) -> list[CircuitSet]:
        """Clifford echoes of settings that are spread evenly over the shots."""
        assert self.state is not None
        places = [(part, m) for part in circuits for m in range(len(part.shots))]
        ends = np.cumsum(np.concatenate([part.shots for part in circuits]))
        rng, tables, checked = (
            np.random.default_rng(ends[-1]),
            [np.zeros((0, 4), dtype=np.int32)],
            list[int](),
        )
        for place in np.searchsorted(ends, (np.arange(_NUM_ECHOES) + 0.5) / _NUM_ECHOES * ends[-1]):
            part, m = places[place]
            faults = _faults_of(self.state, part)
            tables.append(clifford_echo([*faults.ansatz, *faults.settings[m][0]], sum(faults.totals(m)), rng))
            checked = checked or [qubit for qubits, _ in faults.of(m)[2] or () for qubit in qubits]
        line = self.state.program.qubits
        measured = line if set(checked) <= set(line) else tuple(dict.fromkeys([*checked, *line]))[: len(line)]
        shots = apportion(np.ones(len(tables)), self._echo_shots(int(ends[-1])))
        # A call that resumes may no longer have the lesson in its memory.
        lesson = (
            spread_of(faults, m, LearnedNoise.of(self.state.memory).variances),
            lesson_shots(self.state) / (_LESSON_SHARE * shots.sum()),
        )
        notes = {"checked": pack(np.isin(measured, checked)), "lesson": np.array(lesson)}
        return [
            clifford_circuit(circuits[0], self.name, table, measured, count, notes)
            for table, count in zip(tables, shots, strict=True)
        ]

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        by_label = sets_by_label(plan, self.name)
        sets = [ran.circuits for ran in next(iter(by_label.values()))]
        faults = [_faults_of(plan.state, part) for part in sets]
        rates, learned = faults[0].model.rates, LearnedNoise.of(plan.state.memory)
        echoes = [
            ran
            for ran in plan.executed
            if ran.circuits.purpose == self.name and "checked" in ran.circuits.notes
        ]
        scale = Scale.of(tuple(echoes), rates, int(echoes[0].circuits.notes["checked"][0]))
        if not plan.index:
            learned.note_scale(pulses_run(plan.state), scale.unseen, scale.unseen_std)
        totals = np.array([each.totals(m) for each in faults for m in range(len(each.settings))])
        unseen, seen = np.minimum(totals * [scale.unseen, scale.seen], _MOST_SCALED).T
        planned = np.bincount(plan.order.circuits, plan.measured.shots)
        weights = []
        for label, own in by_label.items():
            shots = np.concatenate([ran.circuits.shots for ran in own])
            # Where a stratum is too small to reach every setting, it is a sample of them.
            ratios = planned / shots if shots.all() else planned.sum() / max(shots.sum(), 1)
            weights.append(abs(STRATA[label].weight(unseen, seen)) * ratios)
        typical = [float(np.average(each, weights=planned)) for each in (unseen, seen)]
        spread, rounds = echoes[0].circuits.notes["lesson"]
        doubts = Doubts.of(scale, spread, rounds, has_seen=bool(totals[:, 1].any()))
        parts = [*astuple(doubts), left_out([STRATA[label] for label in by_label], *typical)]
        pulses, table = rates.arrays()
        return kept_variants(plan, self.name) | {
            "cancellation_weights": _in_steps(np.array(weights)[:, plan.order.circuits]),
            "cancellation_errors": _in_steps(np.minimum(parts, 1)),
            "cancellation_scales": _in_steps(np.minimum([scale.unseen, scale.seen], 2**20)),
            "cancellation_pulses": pulses,
            "cancellation_rates": _in_steps(table),
            "cancellation_echoes": np.frombuffer(
                hashlib.sha256(b"".join(ran.bits.tobytes() for ran in echoes)).digest(), dtype=np.uint8
            ),
        }

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        labels, variants = restored_variants(calibration, read, self.name)
        require(labels and labels[-1] < len(STRATA), "the strata of insertions are missing or unknown")
        weights = read("cancellation_weights", (len(labels), len(calibration.gates))) * _STEP
        variants = {
            key: replace(measured, weights=own)
            for (key, measured), own in zip(variants.items(), weights, strict=True)
        }
        *doubts, missing = read("cancellation_errors", (4,)) * _STEP
        key = read("cancellation_echoes", (None,), 256).tobytes()
        return calibration.with_method(self.name, variants, _Round(labels, Doubts(*doubts), missing, key))

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        own: _Round = summed.learned[self.name][0]
        strata, doubts = [STRATA[label] for label in own.labels], own.doubts
        plain = summed.sums[STATE]
        dealt = [dealt_to(plain, summed.sums[variant_key(self.name, each.label)]) for each in strata]

        def cancelled(of_unseen: float, of_seen: float) -> ProductEstimates:
            """If there were more faults of each kind by these parts."""
            factors = [
                float(np.sign(each.weight(1.0, 1.0)))
                * (1 + each.order * of_unseen + each.seen * of_seen)
                * (1 - summed.read_at) ** each.order
                * (1 - summed.read_at**2) ** (each.seen // 2)
                for each in strata
            ]
            sums = {**summed.sums, STATE: with_strata(plain, factors, dealt)}
            return summed.earlier(replace(summed, sums=sums))

        result = cancelled(0, 0)
        moved = [cancelled(-doubts.unseen / 2, 0), cancelled(0, -doubts.seen / 4)]
        # Steps of less than a standard error keep every weight's sign.
        pulls = np.column_stack([2 * (moved[0].means - result.means), 4 * (moved[1].means - result.means)])
        doubted = doubts.model * (estimates.means - result.means)
        shifts = {0: doubted, 1: -own.left_out * result.means * (summed.degrees > 0)}
        return replace(
            result,
            deviations=np.concatenate([result.deviations, pulls], axis=1, dtype=np.float32),
            systematics=Systematics.of_shifts(_UNCANCELLED * abs(doubted), shifts),
        )


def _obstacle(state: CompiledState) -> str | None:
    device, width = state.compiler.device, len(state.program.qubits)
    if width > _MOST_QUBITS or state.faults > 2 * _MOST_FAULTS:
        return f"bears up to {_MOST_QUBITS} qubits and {_MOST_FAULTS} faults in a shot, and no more"
    if not {"rz", "sx"} <= device.gates or (width > 1 and not {"cz", "cx", "ecr"} & device.gates):
        return "needs a device with the gates rz and sx, and cz, cx or ecr"
    if (step := obstacle_to_learning(steps_of(state.variants.bound(False).circuit))) is not None:
        return f"learns the errors of sx, x, cz, cx, ecr and waits, and the compiled circuit has {step!r}"
    if not state.takes_insertions:
        return "cannot be simulated on so many qubits, or under this noise model"
    if width == 1 and any(code >= CZ for code, _, _ in pulses_run(state)):
        return "has to read two qubits to learn the gate between them"
    if lesson_shots(state) > 0:
        return None
    if not state.may_wait:
        return "has to learn the noise before the round that it corrects, which one_round=True forbids"
    if (state.target.shots or np.inf) < 4 * _LEAST_LESSON_SHOTS:
        return (
            f"has to learn the noise first, for which the call needs shots={4 * _LEAST_LESSON_SHOTS} at least"
        )
    return None


def _least_shots(share: float) -> int:
    """The fewest shots of a stratum. One of little weight may miss some settings of a small round."""
    return int(np.clip(10_000 * share, 100, 1000))


def _faults_of(state: CompiledState, circuits: CircuitSet) -> CircuitFaults:
    assert circuits.variant is not None
    return state.variants.faults(circuits.variant, circuits.measurements)


def _in_steps(values: Array) -> Array:
    return np.asarray(np.rint(np.asarray(values) / _STEP), dtype=np.int64)
