"""Redraws the numerical figures of Zhao, Rubin and Miyake (arXiv:2010.16094), and recomputes their Table I.

Run ``python -m benchmarks.paper``. The figures go to ``docs/figures``, and the tables are printed.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cache
from math import comb
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from qiskit_nature.second_q.mappers import BravyiKitaevMapper

from benchmarks.molecules import PAPER_MOLECULES, molecule
from qiskit_fermionic_shadows import CoverScheme, analysis
from qiskit_fermionic_shadows.analysis.requests import observable_request
from qiskit_fermionic_shadows.analysis.states import exact_moments
from qiskit_fermionic_shadows.schemes.baselines.basis_rotation import BasisRotationScheme

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
R = 50
SAMPLES = 250_000
MODES = {1: (4, 6, 8, 12, 16, 24, 32), 2: (4, 6, 8, 10, 12, 16, 20), 3: (6, 8, 10, 12), 4: (8, 9, 10)}
# The paper's K_50 / 50 for the 2-RDM, and its Table I: Pauli shadows, LBCS, basis rotation and FGU.
PAPER_COVERS = {6: 49, 8: 103, 12: 264, 16: 506, 20: 860}
PAPER_VARIANCES = {
    "H2": (51.4, 17.5, 22.6, 69.6),
    "LiH": (266, 14.8, 7.0, 155),
    "BeH2": (1670, 67.6, 68.3, 586),
    "H2O": (2840, 257, 6559, 8440),
    "NH3": (14400, 353, 3288, 5846),
}


@dataclass(frozen=True, eq=False)
class Method:
    """A curve. ``reach`` is the most modes for each order, and ``draws`` the instances that are averaged."""

    label: str
    style: str
    scheme: Any
    reach: tuple[int, ...]
    mapper: Any = None
    draws: int = 1

    @property
    def r(self) -> int:
        return self.scheme.r if isinstance(self.scheme, CoverScheme) else 1

    @property
    def layer(self) -> int:
        """The default scheme is drawn on top, where curves coincide."""
        return 3 if self.scheme == "auto" else 2

    def modes(self, order: int) -> list[int]:
        return [n for n in MODES[order] if n <= self.reach[order - 1]]


FGU = Method("cover, FGU", "C0o-", CoverScheme(r=R), (32, 20, 12, 10), draws=10)
NC = CoverScheme(r=R, ensemble="nc")
CLIQUES = Method("clique cover", "C3s--", "clique-cover", (32, 20, 0, 0))
SWAP_BOUND = Method("swap network, bound", "C1x:", None, (32, 20, 12, 10))
METHODS = (
    Method('"auto"', "k*--", "auto", (32, 20, 12, 10)),
    FGU,
    Method("cover, NC (Jordan-Wigner)", "C2^-", NC, (32, 12, 8, 8)),
    Method("cover, NC (Bravyi-Kitaev)", "C9v-", NC, (32, 12, 8, 8), BravyiKitaevMapper()),
    CLIQUES,
    Method("sorted insertion", "C4d--", "sorted-insertion", (32, 20, 12, 10)),
    Method("swap network", "C1+--", "swap-network", (32, 16, 0, 0)),
    SWAP_BOUND,
    Method("naive", "C7.--", "naive", (32, 20, 12, 10)),
)


@cache
def settings(method: Method, n: int, order: int) -> float:
    """C for a deterministic method, and the mean of K_r for a random one."""
    if method is SWAP_BOUND:
        return analysis.swap_network_bound(n, order)
    seeds = range(method.draws if order <= 2 else 1)
    options = {"scheme": method.scheme, "mapper": method.mapper}
    return float(np.mean([analysis.num_settings(n, order, seed=seed, **options) for seed in seeds]))


def seconds(method: Method, n: int, order: int, samples: int = SAMPLES) -> float:
    return analysis.measurement_time(round(settings(method, n, order)), samples, r=method.r)


def save(figure: Figure, name: str, legend_columns: int = 4) -> None:
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=legend_columns,
        frameon=False,
    )
    for ax in figure.axes:
        ax.grid(alpha=0.25)
    figure.savefig(FIGURES / f"paper-{name}.png", dpi=80)


def mark_modes(ax: Any, modes: Any) -> None:
    ax.set(xlabel="modes n", xticks=list(modes), xticklabels=list(modes))
    ax.set_xticks([], minor=True)


def against_modes(name: str, ylabel: str, value: Any) -> None:
    figure = Figure((11, 3.9), layout="constrained")
    for order, ax in enumerate(figure.subplots(1, 4), start=1):
        for method in METHODS:
            modes = method.modes(order)
            values = [value(method, n, order) for n in modes]
            ax.loglog(modes, values, method.style, ms=5, label=method.label, zorder=method.layer)
        ax.set(title=f"{order}-RDM", ylabel=ylabel)
        mark_modes(ax, MODES[order])
    save(figure, name, 5)


def cover_against_r() -> None:
    figure = Figure((6, 4), layout="constrained")
    ax, rs = figure.subplots(), np.array([1, 2, 5, 10, 20, 50, 100])
    for n in (6, 8, 12, 16):
        counts = [
            [analysis.num_settings(n, 2, scheme=CoverScheme(r=r), seed=s) for r in rs] for s in range(10)
        ]
        [line, *_] = ax.errorbar(
            rs, np.mean(counts / rs, axis=0), np.std(counts / rs, axis=0), fmt="o-", ms=4, label=f"n = {n}"
        )
        ax.axhline(analysis.fgu_shadow_norm(n, 2), color=line.get_color(), linestyle=":")
    ax.set(xscale="log", yscale="log", title="2-RDM under FGU; dotted: counting bound")
    ax.set(xlabel="settings r that read each product", ylabel="all settings over r, $K_r / r$")
    save(figure, "cover")


def time_against_samples() -> None:
    figure = Figure((10, 3.9), layout="constrained")
    samples = np.geomspace(100, 1e7, 40).round()
    for n, ax in zip((6, 8, 12), figure.subplots(1, 3), strict=True):
        for method in METHODS[:6]:
            times = [seconds(method, n, 2, s) for s in samples]
            ax.loglog(samples, times, method.style, ms=0, label=method.label, zorder=method.layer)
        ax.set(xlabel="readings S of each product", ylabel="seconds", title=f"2-RDM, n = {n}")
    save(figure, "time-samples", 3)


def swap_bounds() -> None:
    figure = Figure((7.5, 4), layout="constrained")
    ax, modes = figure.subplots(), range(8, 129)
    for k in (2, 3, 4):
        bounds = [float(analysis.swap_network_bound(n, k)) for n in modes]
        ax.loglog(modes, bounds, f"C{k - 2}-", label=f"k = {k}, swap network")
        naive = [9.0**k * comb(comb(n, k) + 1, 2) for n in modes]
        ax.loglog(modes, naive, f"C{k - 2}--", label=f"k = {k}, naive")
    mark_modes(ax, (8, 16, 32, 64, 128))
    ax.set_ylabel("settings, upper bound")
    save(figure, "swap-bounds", 3)


def randomized_rotation_variance(name: str) -> float:
    """The paper's figure for basis rotation, where each shot draws a fragment: Σ ⟨O²⟩ / p − ⟨H⟩²."""
    request = observable_request(molecule(name).hamiltonian, None)
    split = BasisRotationScheme().for_observables(request, np.random.default_rng(0)).splitter().split(1.0)
    means, variances = exact_moments(split, molecule(name).state, request.system.encoding)
    odds = np.sqrt(variances) / np.sqrt(variances).sum()
    return float(np.sum((variances + means**2) / odds) - means.sum() ** 2)


def print_row(*cells: Any) -> None:
    shown = [f"{c:.{max(0, 2 - int(np.log10(c)))}f}" if isinstance(c, float) else str(c) for c in cells]
    print("|", " | ".join(shown), "|", flush=True)


def print_tables() -> None:
    print_row("Modes", "Counting bound", "K_50 / 50", "the paper's", "Clique cover", "Break-even S")
    for n, paper in PAPER_COVERS.items():
        grid = np.geomspace(1e3, 1e7, 2000).round()
        even = next(s for s in grid if seconds(FGU, n, 2, s) < seconds(CLIQUES, n, 2, s))
        bound, cliques = round(analysis.fgu_shadow_norm(n, 2)), round(settings(CLIQUES, n, 2))
        print_row(n, bound, settings(FGU, n, 2) / R, paper, cliques, f"{round(even, -3):,.0f}")
    print()
    print_row("Order, modes", *(method.label for method in METHODS))
    for order, n in ((1, 12), (2, 12), (3, 8), (4, 8)):
        print_row(
            f"{order}, {n}",
            *(round(settings(m, n, order) / m.r) if n in m.modes(order) else "" for m in METHODS),
        )
    print()
    print_row("Molecule", "Pauli shadows", "LBCS", "Basis rotation, drawn", "FGU")
    for name in PAPER_MOLECULES:
        ours = [variance(name, scheme) for scheme in ("pauli-shadow", "lbcs", "fgu")]
        ours.insert(2, randomized_rotation_variance(name))
        pairs = zip(ours, PAPER_VARIANCES[name], strict=True)
        print_row(name, *(f"{our:.{0 if our >= 100 else 1}f} ({paper})" for our, paper in pairs))
    print()
    print_row("Scheme", *PAPER_MOLECULES)
    for scheme in (
        "auto",
        "sorted-insertion",
        "basis-rotation",
        "clique-cover",
        "cover",
        "nc",
        "swap-network",
        "naive",
    ):
        print_row(f'`"{scheme}"`', *(variance(name, scheme) for name in PAPER_MOLECULES))


def variance(name: str, scheme: str) -> float:
    return analysis.variance(molecule(name).hamiltonian, molecule(name).state, scheme=scheme)


def main() -> None:
    FIGURES.mkdir(parents=True, exist_ok=True)
    against_modes("settings", "settings C, or $K_{50} / 50$", lambda m, n, order: settings(m, n, order) / m.r)
    against_modes("time", f"seconds for S = {SAMPLES:,}", seconds)
    cover_against_r()
    time_against_samples()
    swap_bounds()
    print_tables()
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
