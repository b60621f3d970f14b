"""What `benchmarks.speed` times: ``python workloads.py FILE``, for a pickle of a job's name and arguments.

It prints one line of JSON.
"""

from __future__ import annotations

import json
import pickle
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np


def calls(pub_lists: list, precision: float, device: str | None = None, **options: object) -> dict:
    """One call of one estimator for each list of pubs, with the CPU seconds and the shots of each."""
    from qiskit_fermionic_shadows import FermionicShadowEstimator

    backend = None
    if device == "stabilizer":
        from qiskit_aer import AerSimulator

        backend = AerSimulator(method=device)
    elif device:
        from qiskit_ibm_runtime import fake_provider

        backend = getattr(fake_provider, device)()
    estimator, seconds, shots = FermionicShadowEstimator(backend, **{"seed": 0} | options), [], []
    for pubs in pub_lists:
        start = time.process_time()
        results = estimator.run(pubs, precision=precision).result()
        seconds.append(time.process_time() - start)
        shots.append(sum(int(np.sum(result.metadata["total_shots"])) for result in results))
    return {"seconds": seconds, "shots": shots}


def peer_calls(pub_lists: list, precision: float) -> dict:
    """`calls`, on Qiskit's ``BackendEstimatorV2``."""
    from qiskit.primitives import BackendEstimatorV2
    from qiskit_aer import AerSimulator

    estimator, seconds = BackendEstimatorV2(backend=AerSimulator()), []
    for pubs in pub_lists:
        start = time.process_time()
        estimator.run(pubs, precision=precision).result()
        seconds.append(time.process_time() - start)
    return {"seconds": seconds}


def rdm(circuit: object, shots: int, order: int = 2, **options: object) -> dict:
    from qiskit_fermionic_shadows import FermionicShadowEstimator

    FermionicShadowEstimator(seed=0, **options).collect(circuit, order=order, shots=shots).rdm(order)
    return {}


def example(pub: tuple) -> dict:
    """An energy and a 2-RDM of four modes."""
    return calls([[pub]], 1e-3) | rdm(pub[0], 100_000)


def program(source: str) -> dict:
    exec(source, {})
    return {}


def refusal(pub: tuple, precision: float, max_shots: int) -> dict:
    try:
        calls([[pub]], precision, max_shots=max_shots)
    except ValueError:
        return {}
    raise AssertionError("The call was not refused.")


def vqe(atom: str) -> dict:
    """From a geometry to the lowest energy of UCCSD."""
    from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
    from qiskit_nature.second_q.drivers import PySCFDriver
    from qiskit_nature.second_q.mappers import JordanWignerMapper

    from qiskit_fermionic_shadows import FermionicShadowEstimator, ShadowVQE

    problem, mapper = PySCFDriver(atom=atom, basis="sto3g").run(), JordanWignerMapper()
    sizes = (problem.num_spatial_orbitals, problem.num_particles, mapper)
    estimator = FermionicShadowEstimator(mapper=mapper, num_particles=problem.num_particles, seed=0)
    solver = ShadowVQE(estimator, UCCSD(*sizes, initial_state=HartreeFock(*sizes)))
    solver.compute_minimum_eigenvalue(mapper.map(problem.hamiltonian.second_q_op()))
    return {}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, arguments, options = pickle.loads(Path(sys.argv[1]).read_bytes())
    found = globals()[name](*arguments, **options)
    found["process"] = time.process_time()
    found["compiled"] = "numba" in sys.modules
    # Linux's ru_maxrss starts from that of the parent, whereas this line is the process's own.
    status = Path("/proc/self/status")
    if status.exists():
        found["peak"] = int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    else:
        found["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps(found))
