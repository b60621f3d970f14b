"""Going on with a call on the terms on which it was begun, whatever this release would choose now."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._base.warning_kinds import CheckpointWarning
from ..storage.checkpoint.journal import Journal
from .request import Request


def symmetries_of(requests: Sequence[Request]) -> list[dict[str, Any]]:
    """The symmetries with which each state is planned, proved ones included, as a journal keeps them."""
    systems = (request.target.system for request in requests)
    return [
        {
            "num_particles": s.num_particles and [int(n) for n in s.num_particles],
            "real_state": bool(s.real_state),
            "light_cones": s.cones_meet is not None,
        }
        for s in systems
    ]


def as_begun(requests: Sequence[Request], journal: Journal) -> list[Request]:
    """The requests, with the symmetries that the journal's plans rest on: in version 2, the declared."""
    systems = [request.declared for request in requests]
    if not journal.is_version_2:
        systems = [
            replace(
                request.declared,
                num_particles=stored["num_particles"] and tuple(stored["num_particles"]),
                real_state=stored["real_state"],
                cones_meet=request.target.system.cones_meet if stored.get("light_cones") else None,
            )
            for request, stored in zip(requests, journal.header["systems"], strict=True)
        ]
    return [
        request
        if system.key == request.target.system.key
        else replace(request, target=replace(request.target, system=system))
        for request, system in zip(requests, systems, strict=True)
    ]


def check_raw_call(journal: Journal) -> None:
    """Warn of a call that was begun under the former default of no mitigation, or refuse it if it has ended.

    One that has ended may as well have been meant as the raw value, to which a mitigated one is now to be
    added.
    """
    begun = f"The call in {journal.folder} was begun without mitigation, as was the default of version 0.1.0"
    if journal.was_finished:
        raise ValueError(
            f"{begun}, and has finished. No shot was run. To read it again for free, pass mitigation=None. "
            "For a mitigated measurement, use a new folder."
        )
    warnings.warn(
        f"{begun}. So that no shot is paid for twice, it is finished in the same way, and its values are "
        "raw. Pass mitigation=None to silence this. For a mitigated measurement, use a new folder.",
        CheckpointWarning,
        stacklevel=2,
    )
