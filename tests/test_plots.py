"""The plots show the numbers that they are given."""

import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from qiskit_fermionic_shadows import Estimate, plots
from tests.oracles import exact_rdm, random_state

STATE = random_state(4, 1)
VECTOR = Estimate(np.array([1.9, 0.1]), np.array([0.02, 0.01]))


@pytest.fixture
def ax():
    figure, before = Figure(layout="constrained"), pyplot.get_fignums()
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert len(figure.axes) == 1
    [axes] = figure.axes
    for panel in [axes] if axes.axison else axes.child_axes:
        assert panel.get_xlabel()
        assert panel.get_ylabel()
    assert pyplot.get_fignums() == before


@pytest.mark.parametrize(("order", "packed"), [(1, False), (2, False), (2, True), (3, False)])
@pytest.mark.parametrize("part", ["real", "imag", "abs"])
def test_an_rdm_is_drawn_packed_beside_its_errors(ax, order, packed, part):
    value, matrix = exact_rdm(STATE, order, packed), exact_rdm(STATE, order, packed=True)
    left, right = plots.plot_rdm(Estimate(value, np.abs(value) / 10), part=part, ax=ax).child_axes
    assert np.allclose(left.images[0].get_array(), getattr(np, part)(matrix))
    assert np.allclose(right.images[0].get_array(), np.abs(matrix) / 10)


def test_occupations_are_bars_with_one_standard_error(ax):
    assert plots.plot_natural_occupations(VECTOR, exact=[2, 0], ax=ax) is ax
    assert [bar.get_height() for bar in ax.patches] == [1.9, 0.1]
    assert np.allclose(np.array(ax.collections[0].get_segments())[:, :, 1], [[1.88, 1.92], [0.09, 0.11]])
    assert list(ax.lines[-1].get_ydata()) == [2, 0]


def test_convergence_shows_reported_and_actual_errors_by_shots(ax):
    estimates = [Estimate([1j, 1], [0.1, 0.7]), Estimate([3, 3], [2, 2])]
    reported, actual = plots.plot_convergence([400, 100], estimates, exact=[0, 0], ax=ax).lines
    assert np.allclose(reported.get_xydata(), [[100, 2], [400, 0.5]])
    assert np.allclose(actual.get_xydata(), [[100, 3], [400, 1]])


def test_the_cheapest_scheme_is_on_top(ax):
    plots.plot_schemes({"fgu": 70, "auto": 0.3, "lbcs": 17}, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["fgu", "lbcs", "auto"]
    assert ax.lines[0].get_xydata().tolist() == [[70, 0], [17, 1], [0.3, 2]]


@pytest.mark.parametrize("setting", [[0, 3, 5, 1, 2, 4], np.array([[0, 3], [5, 1], [2, 4]], dtype=np.uint8)])
def test_each_arc_joins_a_pair(ax, setting):
    arcs = plots.plot_matching(setting, ax=ax).lines
    assert np.allclose([arc.get_xdata()[[-1, 0]] for arc in arcs], [[0, 3], [1, 5], [2, 4]])


def test_without_axes_a_figure_is_made():
    pyplot.switch_backend("agg")
    figure = plots.plot_natural_occupations(VECTOR).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("draw", "reason"),
    [
        (lambda: plots.plot_rdm(np.eye(2)), "Pass an Estimate"),
        (lambda: plots.plot_rdm(VECTOR), "even number of equal axes"),
        (lambda: plots.plot_rdm(VECTOR, part="phase"), "part must be"),
        (lambda: plots.plot_natural_occupations(Estimate(np.eye(2), np.eye(2))), "vector"),
        (lambda: plots.plot_convergence([1, 2], [VECTOR]), "one estimate for each"),
        (lambda: plots.plot_convergence([1], [VECTOR], exact=np.eye(2)), "exact has shape"),
        (lambda: plots.plot_schemes({"auto": 0.0}), "positive"),
        (lambda: plots.plot_matching([0, 1, 1, 2]), "permutation"),
    ],
)
def test_bad_input_is_explained(draw, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        draw()


def test_without_matplotlib_the_error_gives_the_pip_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        plots.plot_matching([0, 1])
