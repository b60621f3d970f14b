"""What IBM Runtime's sampler needs beyond any other: fitted twirling, a way round a closed batch, and its
jobs found again.
"""

from __future__ import annotations

import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import ceil
from typing import Any

from .replies import BadReply

_LOGGER = logging.getLogger(__name__)
_SERVER_SIDE = "qiskit_ibm_runtime.server_side"
# Runtime wraps many errors of the network in its own, and keeps only their words.
_PASSING = re.compile(
    r"connect|network|time[ds]? ?out|temporar|try again|retries|unreachable|offline|maintenance|gateway|ssl"
    r"|service unavailable|server error|too many requests|authori[sz]|authenticat|token|\b(429|50[0234])\b",
    re.IGNORECASE,
)


def is_runtime(thing: Any, *names: str) -> bool:
    """Whether this is an instance of one of Runtime's classes, without the slow import of Runtime."""
    runtime = sys.modules.get("qiskit_ibm_runtime")
    return runtime is not None and isinstance(thing, tuple(getattr(runtime, name) for name in names))


def is_server_side(sampler: Any) -> bool:
    """Whether this is the older of Runtime's two samplers, whose work is done at IBM."""
    module = sys.modules.get(_SERVER_SIDE)
    return module is not None and isinstance(sampler, module.SamplerV2)


def is_runtime_sampler(sampler: Any) -> bool:
    """Whether this is either of Runtime's samplers."""
    return is_runtime(sampler, "SamplerV2") or is_server_side(sampler)


def run_on_runtime(sampler: Any, pubs: Sequence[Any], shots: int) -> Any:
    """Submit a job of just these shots, in job mode if the user has closed the sampler's Session or Batch.

    One that the service has closed stays an error, as its ``max_time`` may be the user's limit on spending.
    """
    with twirling_fitted(twirling_of(sampler), shots):
        # The user may close it while a request is under way. Only a second try then shows who did.
        for is_last_try in (False, True):
            try:
                return sampler.run(pubs)
            except Exception as error:
                if sampler.mode is not None and "The session is closed." in str(error):
                    break
                if is_last_try or sampler.mode is None or "closed" not in str(error) or is_passing(error):
                    raise
        _LOGGER.warning("The %s is closed, so this job runs in job mode.", type(sampler.mode).__name__)
        kind = sys.modules[_SERVER_SIDE if is_server_side(sampler) else "qiskit_ibm_runtime"].SamplerV2
        with warnings.catch_warnings():
            # The user was told of the server-side sampler's deprecation on making theirs.
            warnings.simplefilter("ignore", DeprecationWarning)
            outside = kind(mode=sampler.backend(), options=sampler.options)
        return outside.run(pubs)


def is_passing(error: BaseException) -> bool:
    """Whether a result that could not be fetched may yet be, so that running it again would pay twice."""
    from qiskit_ibm_runtime import exceptions

    failed = exceptions.RuntimeJobFailureError, exceptions.RuntimeJobMaxTimeoutError
    if isinstance(error, (BadReply, exceptions.RuntimeJobNotFound, *failed)):
        return False
    # Runtime's client gives the HTTP status, or −1 if there was no answer.
    if (status := getattr(error, "status_code", None)) is not None:
        return status not in (404, 410)
    kinds = OSError, MemoryError, exceptions.IBMNotAuthorizedError, exceptions.RuntimeJobTimeoutError
    if isinstance(error, kinds) or _PASSING.search(str(error)):
        return True
    return error.__cause__ is not None and is_passing(error.__cause__)


def service_of(sampler: Any) -> Any:
    """The service that keeps a sampler's jobs after this process has gone, or None."""
    if not is_runtime_sampler(sampler):
        return None
    service = getattr(sampler.mode or sampler.backend(), "service", None)
    return service if hasattr(service, "job") else None


def recovered(service: Any, job_id: str) -> Any:
    """The job with this id, or None if it will never give a result."""
    from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

    try:
        job = service.job(job_id)
    except RuntimeJobNotFound:
        return None
    return None if job.status() in ("ERROR", "CANCELLED") else job


def twirling_of(sampler: Any) -> Any:
    """The sampler's twirling options, or None if it does not twirl."""
    # In local mode, the server-side sampler ignores these options.
    twirls = is_runtime(sampler, "SamplerV2") or service_of(sampler) is not None
    twirling = sampler.options.twirling if twirls else None
    return twirling if twirling is not None and (twirling.enable_gates or twirling.enable_measure) else None


def fixed_twirling_shots(twirling: Any) -> int | None:
    """The shots that Runtime would give every pub, whatever it asks for, if the options fix them."""
    if twirling is None or "auto" in _twirling_numbers(twirling):
        return None
    return int(twirling.num_randomizations * twirling.shots_per_randomization)


def _twirling_numbers(twirling: Any) -> tuple[Any, Any]:
    """The randomisations and the shots of each. The server-side sampler leaves them ``Unset`` for auto."""
    return twirling.num_randomizations or "auto", twirling.shots_per_randomization or "auto"


@contextmanager
def twirling_fitted(twirling: Any, shots: int) -> Iterator[None]:
    """For a while, make the randomisations add up to just ``shots``, where Runtime would round up."""
    if twirling is None:
        yield
        return
    asked = twirling.num_randomizations, twirling.shots_per_randomization
    count, size = _twirling_numbers(twirling)
    if count != "auto":
        size = min(ceil(shots / count), shots if size == "auto" else size)
    elif size == "auto":
        size = max(64, ceil(shots / 32))
    size = next(divisor for divisor in range(min(size, shots), 0, -1) if shots % divisor == 0)
    twirling.num_randomizations, twirling.shots_per_randomization = shots // size, size
    try:
        yield
    finally:
        twirling.num_randomizations, twirling.shots_per_randomization = asked
