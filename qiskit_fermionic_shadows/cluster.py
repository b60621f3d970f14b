"""Estimating from many saved shadows at once, with Dask."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ._base.arrays import Array
from ._base.extras import require
from .estimation.tally import Tally
from .measurement.origins import joined
from .measurement.record import Record
from .shadow import FermionicShadow
from .statistics.estimate import Estimate
from .storage import read_provenance, read_record


def reduce_rdm(
    paths: Iterable[str | PathLike[str]], order: int, *, packed: bool = False, client: Any = None
) -> Estimate:
    """The RDM of the sum of many saved shadows, with the samples read and summed by Dask's workers.

    The result is that of ``sum(map(FermionicShadow.load, paths)).rdm(order, packed=packed)``, and the same
    files are refused. No machine holds more samples than those of the files that it is working on.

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
    record = _SavedRecords(whole.system, (), whole.ensemble, whole.order, files=files, client=client)
    return FermionicShadow(record).rdm(order, packed=packed)


@dataclass(frozen=True, eq=False, kw_only=True)
class _SavedRecords(Record):
    """A record whose samples stay in their files. An RDM needs them only for their tally."""

    files: tuple[str, ...]
    client: Any

    def tally(self, wanted: Array | int) -> Any:
        delayed = require("dask", "dask").delayed
        parts = [delayed(_tally_file)(file, wanted) for file in self.files]
        while len(parts) > 1:
            parts = [*map(delayed(_add), parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        return parts[0].compute(scheduler=self.client)


def _tally_file(file: str, wanted: Array | int) -> Any:
    return read_record(file).tally(wanted)


def _add(a: Any, b: Any) -> Any:
    # One machine never holds enough shots to overflow a tally's 32 bits, but many together can.
    if isinstance(a, Tally) and (a.shots + b.shots).max() >= 2**31:
        a = replace(a, sums=a.sums.astype(np.int64), hits=a.hits.astype(np.int64))
    return a + b
