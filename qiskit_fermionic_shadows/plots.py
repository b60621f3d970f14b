"""Pictures of results. They need the ``plot`` extra.

Each function draws on ``ax``, or on a new figure if there is none, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from ._base.arrays import Array
from ._base.extras import require
from ._base.limits import lower_case
from .algebra.majorana import subsets
from .statistics.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .shadow import FermionicShadow

__all__ = [
    "plot_convergence",
    "plot_extrapolation",
    "plot_matching",
    "plot_natural_occupations",
    "plot_rdm",
    "plot_schemes",
    "plot_vqe",
]

_PARTS: dict[str, Any] = {"real": np.real, "imag": np.imag, "abs": np.abs}


def plot_rdm(rdm: Estimate, *, part: Literal["real", "imag", "abs"] = "real", ax: Axes | None = None) -> Axes:
    """An RDM as a matrix, beside its standard errors. The two pictures are the ``child_axes`` of the result.

    Args:
        rdm: What `FermionicShadow.rdm` gives, packed or not. It is drawn packed.
        part: The part of the complex elements to show.
        ax: The axes whose place the two pictures take.
    """
    if (name := lower_case(part)) not in _PARTS:
        raise ValueError(f"part must be 'real', 'imag' or 'abs', not {part!r}.")
    arrays = _arrays(rdm, "shadow.rdm(2)")
    value, std = map(_packed, arrays)
    # A matrix may be a 1-RDM or a packed RDM of any order.
    index = {2: "Index of the modes", 4: "Pair of modes"}.get(arrays[0].ndim, "Set of modes")
    ax = _axes(ax, (9, 3.8))
    ax.set_axis_off()
    shown = _PARTS[name](value)
    limit = np.abs(shown).max() or 1
    title = {"real": "Real part", "imag": "Imaginary part", "abs": "Absolute value"}[name]
    colors = ("Reds", 0, limit) if name == "abs" else ("RdBu_r", -limit, limit)
    panels = [(0.0, title, shown, colors), (0.57, "Standard error", std, ("viridis", 0, std.max() or 1))]
    for left, title, matrix, (cmap, low, high) in panels:
        panel = ax.inset_axes((left, 0, 0.35, 1), title=title)
        panel.set(xlabel=f"{index} annihilated", ylabel=f"{index} created")
        image = panel.imshow(matrix, cmap=cmap, vmin=low, vmax=high, interpolation="nearest")
        panel.locator_params(integer=True, nbins=6)
        ax.figure.colorbar(image, cax=panel.inset_axes((1.04, 0, 0.05, 1)))
    return ax


def plot_natural_occupations(
    occupations: Estimate, *, exact: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Natural occupations as bars, with one standard error either way.

    Args:
        occupations: What `FermionicShadow.natural_orbitals` gives first.
        exact: Reference occupations to mark, in the same order.
        ax: The axes to draw on.
    """
    value, std = _arrays(occupations, "shadow.natural_orbitals()[0]")
    if value.ndim != 1:
        raise ValueError(f"Pass shadow.natural_orbitals()[0], a vector, not shape {value.shape}.")
    ax = _axes(ax)
    orbitals = np.arange(len(value))
    ax.bar(orbitals, value, yerr=std, capsize=3, alpha=0.7, label="measured")
    if exact is not None:
        ax.plot(orbitals, exact, "_", color="C3", markersize=16, markeredgewidth=1.5, label="exact")
        ax.legend()
    ax.set(xlabel="Natural orbital", ylabel="Occupation")
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_convergence(
    shots: Sequence[float],
    estimates: Sequence[Estimate],
    *,
    exact: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Error against shots, on logarithmic axes. For an array it is the root mean square over the elements.

    Args:
        shots: The shots behind each estimate.
        estimates: Estimates of one quantity. Their standard errors are drawn as a line.
        exact: The true value. With it, the actual errors are drawn as circles.
        label: The name of these estimates in the legend, for several on the same axes.
        ax: The axes to draw on.
    """
    if len(shots) != len(estimates) or not len(shots):
        raise ValueError(
            f"Pass one estimate for each number of shots, not {len(estimates)} for {len(shots)}."
        )
    order = np.argsort(shots)
    counts = np.asarray(shots)[order]
    values, stds = zip(*(_arrays(estimates[i], "shadow.rdm(2)") for i in order), strict=True)
    if exact is not None and np.shape(exact) != values[0].shape:
        raise ValueError(f"exact has shape {np.shape(exact)}, but the estimates have {values[0].shape}.")
    ax = _axes(ax)
    prefix = f"{label}, " if label else ""
    [line] = ax.loglog(counts, list(map(_rms, stds)), ".-", label=f"{prefix}standard error")
    if exact is not None:
        errors = [_rms(value - exact) for value in values]
        ax.loglog(
            counts, errors, "o", color=line.get_color(), fillstyle="none", label=f"{prefix}actual error"
        )
    ax.set(xlabel="Shots", ylabel="Error" if values[0].ndim == 0 else "Root-mean-square error")
    ax.legend()
    return ax


def plot_vqe(result: Any, *, exact: float | None = None, ax: Axes | None = None) -> Axes:
    """The energy after each call of a `ShadowVQE`, with one standard error either way, against the shots.

    Args:
        result: What ``compute_minimum_eigenvalue`` gave, or a result of qiskit-nature that holds it.
        exact: A reference value to mark, without the constants that qiskit-nature adds.
        ax: The axes to draw on. An inset in them enlarges the last two energies.
    """
    history = getattr(getattr(result, "raw_result", result), "history", None)
    if not history:
        raise TypeError(f"Pass the result of a ShadowVQE, not {type(result).__name__}.")
    shots, energies, stds = np.array([(step.total_shots, step.energy, step.std) for step in history]).T
    ax = _axes(ax)
    inset = ax.inset_axes((0.62, 0.5, 0.34, 0.38), xticks=[], title="last two")
    inset.ticklabel_format(axis="y", useOffset=False)
    inset.margins(x=0.2)
    for axes, part in ((ax, slice(None)), (inset, slice(-2, None))):
        axes.errorbar(shots[part], energies[part], stds[part], fmt="o-", capsize=3, label="measured")
        if exact is not None:
            axes.axhline(exact, color="black", linestyle=":", label="exact")
    ax.set(xlabel="Shots spent", ylabel="Energy", xlim=(0, None))
    ax.ticklabel_format(axis="x", scilimits=(0, 3), useMathText=True)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.15))
    return ax


def plot_extrapolation(
    shadow: FermionicShadow, operator: Any, *, exact: float | None = None, ax: Axes | None = None
) -> Axes:
    """An operator's mean at each noise level, the fit, and its value at no noise with both errors.

    Args:
        shadow: One that was collected with ``mitigation="full"`` or ``"extrapolation"``.
        operator: As for `FermionicShadow.expectation`. The real part of its mean is drawn.
        exact: A reference value to mark.
        ax: The axes to draw on. An inset in them enlarges the result.
    """
    if not hasattr(shadow, "extrapolation"):
        raise TypeError(f"Pass a FermionicShadow, such as job.shadows(), not {type(shadow).__name__}.")
    points = shadow.extrapolation(operator)
    levels = np.array(list(points))
    curve = dict(sorted({**points, **shadow.extrapolation(operator, (levels[1:] + levels[:-1]) / 2)}.items()))
    result, smooth = points.pop(0), np.linspace(0, levels[-1], 100)
    fit = CubicSpline(list(curve), [point.value.real for point in curve.values()])
    ax = _axes(ax)
    ax.plot(smooth, fit(smooth), color="0.5", label="fit")
    values, stds = np.real(list(points.values())).T
    ax.errorbar(list(points), values, stds, fmt="o", color="C0", capsize=3, label="measured")
    inset = ax.inset_axes((0.82, 0.06, 0.14, 0.36), xticks=[], title="result")
    inset.ticklabel_format(axis="y", useOffset=False)
    value, total = result.value.real, np.hypot(result.std, result.systematic_error)
    for axes in (ax, inset):
        axes.errorbar(0, value, total, fmt="none", color="C1", capsize=6, label="with the systematic error")
        axes.errorbar(0, value, result.std, fmt="s", color="C3", capsize=3, label="standard error")
        if exact is not None:
            axes.axhline(exact, color="black", linestyle=":", label="exact")
    ax.set(xlabel="Noise factor", ylabel="Expectation value", xticks=levels)
    ax.legend(loc="upper left")
    return ax


def plot_schemes(
    costs: Mapping[str, float], *, label: str = "Variance × shots", ax: Axes | None = None
) -> Axes:
    """Schemes compared on a logarithmic axis, with the cheapest on top.

    Args:
        costs: A positive number for each scheme's name, such as ``std**2 * total_shots``.
        label: What those numbers are.
        ax: The axes to draw on.
    """
    if not costs or not all(0 < cost < np.inf for cost in costs.values()):
        raise ValueError(f"costs must give a positive, finite number for each scheme, not {costs!r}.")
    names = sorted(costs, key=costs.__getitem__, reverse=True)
    values = [float(costs[name]) for name in names]
    ax = _axes(ax, (6, 1.2 + 0.32 * len(names)))
    # Bars would have no natural start on a logarithmic axis.
    ax.semilogx(values, range(len(names)), "o")
    for row, value in enumerate(values):
        text = f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"
        ax.annotate(text, (value, row), xytext=(0, 5), textcoords="offset points", ha="center", size="small")
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel=label, ylabel="Scheme")
    ax.set(xlim=(min(values) / 3, max(values) * 3), ylim=(-0.5, len(names) - 0.2))
    ax.grid(axis="y", linestyle=":")
    return ax


def plot_matching(permutation: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """A setting's matching: an arc for each pair of Majoranas whose product it reads.

    Args:
        permutation: A permutation π of 0 … 2n−1, as in `FermionicShadow.from_samples`, or its n pairs.
            Arc j joins π(2j) and π(2j+1), and is marked with j, the bit that it gives.
        ax: The axes to draw on.
    """
    given = np.asarray(permutation)
    size = given.size
    if not size or size % 2 or not np.array_equal(np.sort(given, axis=None), np.arange(size)):
        raise ValueError(f"A setting is one permutation of 0 … 2n−1, not {given.tolist()!r:.200}.")
    ax = _axes(ax, (min(14, max(4, 0.45 * size)), 3))
    angles = np.linspace(0, np.pi, 61)
    pairs = given.reshape(-1, 2).astype(int)
    for bit, (a, b) in enumerate(pairs):
        middle, radius = (a + b) / 2, abs(a - b) / 2
        [arc] = ax.plot(middle + radius * np.cos(angles), radius * np.sin(angles))
        ax.text(middle, radius, str(bit), color=arc.get_color(), ha="center", va="bottom")
    ax.scatter(range(size), np.zeros(size), color="black", s=20, zorder=3, clip_on=False)
    for mode in range(0, size // 2, 2):
        ax.axvspan(2 * mode - 0.5, 2 * mode + 1.5, color="0.94", linewidth=0, zorder=0)
    step = -(-size // 32)
    ax.set_xticks(range(0, size, step), [rf"$\gamma_{{{index}}}$" for index in range(0, size, step)])
    top = 0.6 * np.abs(np.diff(pairs)).max() + 0.3
    ax.set(xlabel="Majorana operators, two for each mode", ylabel="Pairs that are read")
    ax.set(xlim=(-0.5, size - 0.5), ylim=(0, top), yticks=[])
    ax.spines[["left", "top", "right"]].set_visible(False)
    return ax


def _axes(ax: Axes | None, size: tuple[float, float] = (5.5, 3.8)) -> Axes:
    if ax is None:
        _, new = require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")
        axes: Axes = new
        return axes
    return ax


def _arrays(estimate: Any, example: str) -> tuple[Array, Array]:
    if not isinstance(estimate, tuple) or len(estimate) != 2:
        raise TypeError(f"Pass an Estimate(value, std), such as {example}, not {type(estimate).__name__}.")
    return np.asarray(estimate[0]), np.asarray(estimate[1])


def _packed(tensor: Array) -> Array:
    if tensor.ndim % 2 or len(set(tensor.shape)) != 1:
        raise ValueError(f"An RDM has an even number of equal axes, not the shape {tensor.shape}.")
    tuples = subsets(len(tensor), tensor.ndim // 2).T
    matrix: Array = tensor[(*tuples[:, :, None], *tuples[:, None, :])]
    return matrix


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(errors) ** 2)))
