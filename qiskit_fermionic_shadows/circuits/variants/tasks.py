"""The tasks that run variants of one state's compiled ansatz."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..._base.arrays import Array
from ..circuit_sets import CircuitSet, Variant
from ..gates import SettingCircuits
from ..gaussian_tail import merged_circuits, rotation_of
from ..native import NativeCompiler, gates_of
from ..programs import Compiled, Task
from ..schedule import scheduled
from .folding import echoed, folded, obstacle_to_folding, undone
from .insertions import CircuitFaults, FaultModel, Insertions
from .pulses import steps_of_table
from .steps import retuned


class VariantTasks:
    """Makes each variant of a program once. No executor merges a variant further."""

    def __init__(self, program: Compiled, values: Array, compiler: NativeCompiler):
        self._program, self._values, self._compiler = program, values, compiler
        self._programs: dict[Hashable, Compiled] = {}
        self._merged: WeakKeyDictionary[SettingCircuits, dict[bytes, SettingCircuits]] = WeakKeyDictionary()
        self._faults: WeakKeyDictionary[SettingCircuits, dict[FaultModel, CircuitFaults]] = (
            WeakKeyDictionary()
        )

    def bound(self, is_merged: bool, values: Array | None = None) -> Compiled:
        """The whole ansatz, or the head before its Gaussian tail, without parameters."""
        program, values = self._program, self._values if values is None else values
        if (key := (is_merged, values.tobytes())) not in self._programs:
            part = program.ending.head if is_merged and program.ending else program
            self._programs[key] = replace(part, circuit=program.bind(part.circuit, values), ending=None)
        return self._programs[key]

    def obstacle(self, is_merged: bool = False) -> str | None:
        """The name of a step of the ansatz, or of its head, that no gate undoes; or None."""
        return obstacle_to_folding(self.bound(is_merged).circuit, self._compiler.device.gates)

    def merged(self, measurements: SettingCircuits, values: Array | None = None) -> SettingCircuits:
        """The measurements, with the ansatz's Gaussian tail inside."""
        program, values = self._program, self._values if values is None else values
        known = self._merged.setdefault(measurements, {})
        if values.tobytes() not in known:
            rotation = rotation_of(program.bind(program.ending.tail, values)) if program.ending else None
            if rotation is None:
                raise ValueError("These circuits were planned for an ansatz that is compiled otherwise now.")
            known[values.tobytes()] = merged_circuits(rotation, measurements)
        return known[values.tobytes()]

    def faults(self, variant: Variant, measurements: SettingCircuits) -> CircuitFaults:
        """The faults of the circuits that a variant with a model of them runs."""
        assert variant.faults is not None
        known = self._faults.setdefault(measurements, {})
        if variant.faults not in known:
            program = self.bound(variant.is_merged)
            run = self.merged(measurements) if variant.is_merged else measurements
            settings = [self._compiler.rotation(gates_of(run, m), program.qubits) for m in range(len(run))]
            known.clear()
            known[variant.faults] = CircuitFaults(
                variant.faults, program.steps, [(each.steps, each.qubits) for each in settings]
            )
        return known[variant.faults]

    def task(self, circuits: CircuitSet) -> Task:
        """The task that runs some circuits' measurements after their variant."""
        variant, measurements, shots = circuits.variant or Variant(), circuits.measurements, circuits.shots
        if variant.table is not None:
            program = replace(self.bound(False), qubits=circuits.qubits or self._program.qubits)
            return Task(program.with_steps(steps_of_table(variant.table)), np.zeros(0), measurements, shots)
        stratum = variant.stratum
        inserted = None if stratum is None else Insertions(self.faults(variant, measurements), stratum)
        program, gates = self.bound(variant.is_merged, variant.values), self._compiler.device.gates
        measurements = self.merged(measurements, variant.values) if variant.is_merged else measurements
        if variant.is_undone:
            rotation = self._compiler.rotation(gates_of(measurements, 0), program.qubits)
            ansatz = [] if self.obstacle(variant.is_merged) else program.steps
            if variant.is_mirror:
                steps = scheduled(
                    [*undone(rotation.steps, gates), *folded(ansatz, 2, gates)], self._compiler.device
                )
                return Task(program.with_steps(steps), np.zeros(0), measurements, shots)
            steps = folded([*ansatz, *rotation.steps], variant.noise_factor, gates)
            echo = program.with_steps(scheduled(echoed(steps, gates), self._compiler.device, is_last=True))
            return Task(echo, np.zeros(0), measurements.without_gates(), shots)
        angles, factor = variant.angles, variant.noise_factor
        if angles is not None or factor > 1:
            key = (program, factor, None if angles is None else angles.tobytes())
            if key not in self._programs:
                steps = program.steps
                steps = steps if angles is None else retuned(steps, angles)
                steps = scheduled(folded(steps, factor, gates), self._compiler.device)
                self._programs[key] = program.with_steps(steps)
            program = self._programs[key]
        return Task(program, np.zeros(0), measurements, shots, noise_factor=factor, insertions=inserted)
