"""Reading what a sampler or a backend sent back, without trusting that it is what was asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
from qiskit.primitives import BitArray

from .._base.arrays import Array
from ..circuits.programs import REGISTER


class BadReply(RuntimeError):
    """A job's result is absent for good, or cannot be the shots of its circuits."""


@dataclass(eq=False)
class Reply:
    """The usable shots of one job, and the first ``error`` that kept others from being used.

    Each of the ``blocks`` is the number of a row of the job, and the bits of the rows from there on, with
    shape (rows, shots, bytes) and the lowest byte first.
    """

    blocks: list[tuple[int, Array]] = field(default_factory=list)
    error: Exception | None = None


def read_primitive_result(result: Any, rows: Sequence[int], widths: Sequence[int]) -> Reply:
    """A sampler's result for pubs of these many ``rows``, which measure ``widths`` bits."""
    if result is None:
        raise BadReply("The job ended, but the service has no result for it")
    if len(result) != len(rows):
        raise BadReply(f"The sampler gave {len(result)} results for {len(rows)} pubs")
    reply, start = Reply(), 0
    for pub_result, count, width in zip(result, rows, widths, strict=True):
        try:
            reply.blocks.append((start, _pub_bits(pub_result.data, count, width)))
        except BadReply as error:
            reply.error = reply.error or error
        start += count
    return reply


def _pub_bits(data: Any, rows: int, width: int) -> Array:
    if REGISTER not in data:
        raise BadReply(f"The sampler gave the registers {list(data)}, without the measured {REGISTER!r}")
    bits = data[REGISTER]
    if not isinstance(bits, BitArray):
        raise BadReply(f"The sampler gave a {type(bits).__name__}, not a BitArray of classified shots")
    if bits.num_bits != width:
        raise BadReply(f"The sampler gave shots that are {bits.num_bits} bits wide, for {width} measured")
    if bits.size != rows:
        raise BadReply(f"The sampler gave {bits.size} rows of shots for {rows} sets of parameter values")
    array: Array = bits.array.reshape(rows, bits.num_shots, bits.array.shape[-1])[:, :, ::-1].copy()
    # A BitArray leaves undefined the bits that fill up its highest byte.
    array[:, :, -1] &= 255 >> (-width % 8)
    return array


def read_backend_result(
    result: Any, names: Sequence[str], widths: Sequence[tuple[int, int]], memory: bool
) -> Reply:
    """A backend's result for circuits of these names.

    ``widths`` has the number of each circuit's classical bits, and how many of the last are wanted.
    Lists of shots are looked at only with ``memory``. Shots that are made from counts come sorted.
    """
    if result is None:
        raise BadReply("The job ended, but the backend has no result for it")
    experiments = list(result.results)
    by_name = {_header(experiment, "name"): experiment for experiment in experiments}
    if len(by_name) == len(experiments) and by_name.keys() <= set(names):
        experiments = [by_name.get(name) for name in names]
    elif len(experiments) != len(names):
        raise BadReply(f"The backend gave {len(experiments)} results for {len(names)} circuits")
    reply = Reply()
    for row, (experiment, (width, wanted)) in enumerate(zip(experiments, widths, strict=True)):
        try:
            if experiment is None or not getattr(experiment, "success", True):
                status = getattr(experiment, "status", None) or getattr(result, "status", None)
                raise BadReply(f"The backend gave no result for a circuit (status: {status})")
            reply.blocks.append((row, _experiment_bits(experiment, width, wanted, memory)[None]))
        except BadReply as error:
            reply.error = reply.error or error
    return reply


def _header(experiment: Any, name: str) -> Any:
    header = getattr(experiment, "header", None)
    return header.get(name) if isinstance(header, Mapping) else getattr(header, name, None)


def _experiment_bits(experiment: Any, width: int, wanted: int, wants_memory: bool) -> Array:
    if (slots := _header(experiment, "memory_slots")) and slots != width:
        raise BadReply(f"The backend gave shots that are {slots} bits wide, for {width} measured")
    memory = getattr(experiment.data, "memory", None) if wants_memory else None
    memory = [] if memory is None else list(memory)
    if not all(isinstance(shot, str | Integral) for shot in memory):
        raise BadReply("The backend gave raw signals, not classified shots. Set its meas_level to 2")
    outcome_of = {key: _outcome(key, width) for key in set(memory)}
    shots = [outcome_of[key] for key in memory]
    counts = _whole_counts(experiment, width)
    if counts is None and not shots:
        raise BadReply(
            "The backend gave neither shots nor whole counts. Probabilities and quasi-probabilities carry no "
            "error bar: switch off the provider's own mitigation"
        )
    if counts is not None and counts != (listed := Counter(shots)):
        if listed <= counts or not any(shots):
            # The list is missing, cut short, or a placeholder of zeros.
            shots = list(counts.elements())
        elif not counts <= listed:
            raise BadReply(
                "The backend's list of shots (its memory) disagrees with its counts. To use the counts, pass "
                'sampler=BackendSamplerV2(backend=backend, options={"run_options": {"memory": False}})'
            )
    size = (wanted + 7) // 8
    data = b"".join((shot >> width - wanted).to_bytes(size, "little") for shot in shots)
    return np.frombuffer(data, dtype=np.uint8).reshape(len(shots), size)


def _whole_counts(experiment: Any, width: int) -> Counter[int] | None:
    """How often each outcome was seen, or None if the result does not say."""
    given = getattr(experiment.data, "counts", None)
    if not given or not all(isinstance(n, Real) and float(n) >= 0 and n % 1 == 0 for n in given.values()):
        return None
    is_probability = sum(given.values()) == 1 and not all(isinstance(n, Integral) for n in given.values())
    if is_probability and getattr(experiment, "shots", None) != 1:
        return None
    counts: Counter[int] = Counter()
    for key, count in given.items():
        counts[_outcome(key, width)] += int(count)
    return counts


def _outcome(key: Any, width: int) -> int:
    """One shot as a number. Like Qiskit's ``Counts``, this reads a string without a prefix as binary."""
    text = hex(int(key)) if isinstance(key, Integral) else str(key).replace(" ", "").replace("_", "")
    has_prefix = text.startswith(("0x", "0b"))
    try:
        value = int(text, 0 if has_prefix else 2)
    except ValueError:
        raise BadReply(f"The backend gave the outcome {key!r}, which is not a string of bits") from None
    # Leading zeros show the width that the provider had in mind.
    is_padded = not has_prefix and len(text) > 1 and text[0] == "0"
    if value >> width or (is_padded and len(text) != width):
        raise BadReply(f"The backend gave the outcome {key!r}, which is not {width} bits wide as measured")
    return value
