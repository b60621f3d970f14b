"""Estimating from many saved shadows at once, with Dask."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._base.arrays import Array
from ._base.extras import require
from ._base.limits import checked_order
from ._base.progress import stage
from .algebra import rdm
from .algebra.system import System
from .data.origins import joined
from .data.plan import Samples
from .data.record import Record, Sources
from .estimation.reader import Totals
from .estimation.rotated_orbitals import estimation_of
from .estimation.rotated_rdms import Projections
from .mitigation.correcting_reader import CorrectingReader
from .rdms.linear_functions import rdm_tensor
from .shadow import FermionicShadow
from .statistics.estimate import Estimate
from .storage import read_provenance, read_record

if TYPE_CHECKING:
    from dask.distributed import Client


@stage("Reducing files")
def reduce_rdm(
    paths: Iterable[str | PathLike[str]], order: int, *, packed: bool = False, client: Client | None = None
) -> Estimate:
    """The RDM of the sum of many saved shadows, with the samples read and summed by Dask's workers.

    The result is that of ``sum(map(FermionicShadow.load, paths)).rdm(order, packed=packed)``, and the same
    files are refused. No machine holds more samples than those of the files that it is working on,
    unless some are counts from elsewhere.

    Args:
        paths: Files from `FermionicShadow.save`. Every worker must see them under the same absolute paths.
        order: k, from 1 to 4.
        packed: Give the C(n, k) × C(n, k) matrix, as `FermionicShadow.rdm` does.
        client: A ``dask.distributed.Client``. None is Dask's default: the current client, or else threads.
    """
    dask = require("dask", "dask")
    if isinstance(paths, str | PathLike):
        raise TypeError(f'paths must list the files, as Path(folder).glob("*.npz") does, not be {paths!r}.')
    files = tuple(str(Path(path).expanduser().absolute()) for path in paths)
    if not files:
        raise ValueError("paths lists no file. Pass at least one saved shadow.")
    whole = joined(dask.compute(*map(dask.delayed(read_provenance), files), scheduler=client), files)
    if Sources.COUNTS in whole.sources:
        # Counts from elsewhere are judged and fitted as a whole.
        return reduce(operator.add, map(FermionicShadow.load, files)).rdm(order, packed=packed)
    record = Record(
        whole.system,
        (),
        whole.ensemble,
        whole.order,
        is_noiseless=whole.is_noiseless,
        orbitals=whole.orbitals,
    )
    order = checked_order(order, whole.system.num_modes)
    rdm.check_size(whole.system.num_modes, order, packed)
    estimate = estimation_of(record, _FileReader(files, client)).rdm(order)
    return estimate if packed else rdm_tensor(estimate, whole.system.num_modes, order)


class _FileReader(CorrectingReader):
    """Sums samples that stay in their files, in place of those that it is given."""

    def __init__(self, files: Sequence[str], client: Client | None):
        super().__init__()
        self._files, self._client = files, client

    def totals(
        self, blocks: Sequence[Samples], wanted: Array | int, system: System, is_random: bool
    ) -> Totals:
        totals: Totals = self._summed(_totals_of_file, wanted, system, is_random)
        return totals

    def projections(self, record: Record, system: System) -> Projections:
        projections: Projections = self._summed(_projections_of_file, system)
        return projections

    def _summed(self, of_file: Callable[..., Any], *arguments: object) -> Any:
        delayed = require("dask", "dask").delayed
        parts = [delayed(of_file)(file, *arguments) for file in self._files]
        while len(parts) > 1:
            parts = [*map(delayed(operator.add), parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        return parts[0].compute(scheduler=self._client)


def _projections_of_file(file: str, system: System) -> Projections:
    return CorrectingReader().projections(read_record(file), system)


def _totals_of_file(file: str, wanted: Array | int, system: System, is_random: bool) -> Totals:
    record = read_record(file)
    return CorrectingReader().totals(record.poolable(is_random), wanted, system, is_random)
