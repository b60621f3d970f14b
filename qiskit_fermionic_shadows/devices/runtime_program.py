"""Sending pubs through Runtime's Executor, so that repeated rows of parameter values are uploaded once.

A sampler takes a table with a row for every run of a circuit. The Executor, on which Runtime's sampler is
built, can instead take a *samplex*: a recipe from which the service makes the rows. Ours only repeats the
rows that it is given, so the device runs the very circuits that the sampler would have run.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray, DataBin, SamplerPubResult

from .._base.arrays import Array
from ..circuits.programs import REGISTER
from .job_executor import Pub

# A samplex takes 110 bytes for each parameter, so rows that come no more often than this are written out.
_MOST_WRITTEN_REPEATS = 16


def folded_table(values: Array | None) -> tuple[Array, int] | None:
    """The distinct rows of a table that has each many times in a row, and how often; or else None."""
    # The repeats of a lone parameter compress to less than any samplex.
    if values is None or values.shape[1] == 1:
        return None
    starts = np.flatnonzero(np.r_[True, (values[1:] != values[:-1]).any(axis=1)])
    repeats = len(values) // len(starts)
    is_even = np.array_equal(starts, np.arange(0, len(values), repeats)) and len(values) % repeats == 0
    return (values[starts], repeats) if is_even and repeats > _MOST_WRITTEN_REPEATS else None


def run_with_samplexes(sampler: Any, pubs: Sequence[Pub], *, dry_run: bool) -> Any:
    """Start the job that Runtime's client-side ``sampler`` would, if its own twirling is off."""
    from qiskit_ibm_runtime import Executor
    from qiskit_ibm_runtime.executor_sampler.prepare import prepare
    from samplomatic.quantum_program import SamplexItem

    tables = [folded_table(values) for _, values, _ in pubs]
    distinct = [
        pub if table is None else (pub[0], table[0], pub[2]) for pub, table in zip(pubs, tables, strict=True)
    ]
    program, options = prepare(distinct, sampler.options, backend=sampler.backend())
    for index, table in enumerate(tables):
        if table is not None:
            rows, repeats = table
            program.items[index] = SamplexItem(
                program.items[index].circuit,
                _passing_samplex(rows.shape[1]),
                samplex_arguments={"parameter_values": rows[:, None]},
                shape=(len(rows), repeats),
            )
    return Executor(sampler.mode or sampler.backend(), options).run(program, dry_run=dry_run)


@lru_cache(maxsize=256)
def _passing_samplex(num_parameters: int) -> Any:
    """One that gives out this many values as it gets them."""
    from samplomatic import build

    # Inputs are ordered by name, and outputs by gate. The names are short as they are uploaded.
    carrier, digits = QuantumCircuit(1), len(str(num_parameters))
    for index in range(num_parameters):
        carrier.rz(Parameter(f"p{index:0{digits}}"), 0)
    return build(carrier)[1]


def as_sampler_result(result: Any) -> Any:
    """A job's result in a sampler's form, whether the job came from a sampler or from the Executor."""
    from qiskit_ibm_runtime.results import QuantumProgramResult

    if not isinstance(result, QuantumProgramResult):
        return result
    registers = (
        {name: BitArray.from_bool_array(bits, "little") for name, bits in item.items() if name == REGISTER}
        for item in result
    )
    return [SamplerPubResult(DataBin(**register)) for register in registers]
