"""What one mitigated energy of H6 uploads to IBM's service. No shot is simulated."""

from __future__ import annotations

from contextlib import suppress
from types import SimpleNamespace

from qiskit_fermionic_shadows import FermionicShadowEstimator, SamplingError

from .service import stand_in
from .states import lucj

PRECISIONS = (0.005, 0.0016)


def main() -> None:
    backend, state = stand_in(), lucj("H6")
    service = backend.service
    service._sampler = SimpleNamespace(run=lambda pubs: SimpleNamespace(result=list))
    for precision in PRECISIONS:
        estimator = FermionicShadowEstimator(backend, one_round=True, max_seconds=1e6, seed=1)
        # The jobs have no results, so the call fails once it has sent them all.
        with suppress(SamplingError):
            estimator.run([(state.circuit, state.hamiltonian)], precision=precision).result()
        jobs, service.jobs = service.jobs.values(), {}
        circuits, megabytes = sum(len(job.pubs) for job in jobs), sum(job.upload for job in jobs) / 1e6
        print(f"{1000 * precision:g} mHa: {len(jobs)} jobs of {circuits} circuits upload {megabytes:.1f} MB.")


if __name__ == "__main__":
    main()
