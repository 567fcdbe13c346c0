import dataclasses
import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import grabp_dist as gd
from grabp_dist._api import display
from grabp_dist._cli.terminal import working
from grabp_dist._core.progress import report
from grabp_dist._core.result import HISTORY_FIELDS, Progress

RESULT = gd.Result(
    x=np.arange(1000) / 4,
    status=gd.Status.STALLED,
    message="No verdict: <b> & more.",
    stage="grabp",
    iterations=1234,
    passes=2.5,
    seconds=0.25,
    max_violation=1.5e-3,
    history=np.zeros(0, HISTORY_FIELDS),
    certificate=None,
    seed=7,
)


def test_a_result_prints_briefly():
    assert repr(RESULT) == (
        "<Result stalled: iterations=1234, passes=2.50, seconds=0.250, max_violation=0.0015>"
    )
    assert str(RESULT).splitlines()[:4] == [
        "stalled: No verdict: <b> & more.",
        "  x              [0, 0.25, 0.5, 0.75, 1, ...] (1,000 entries)",
        "  max_violation  0.0015",
        "  iterations     1,234",
    ]


def test_an_infeasible_result_shows_its_proof_in_place_of_x():
    text = str(gd.solve([[1.0]], [1.0], bounds=(2, None)))
    assert "certificate    1 row, 1 bound" in text
    assert "\n  x " not in text


def test_html_is_escaped():
    assert "No verdict: &lt;b&gt; &amp; more." in RESULT._repr_html_()
    assert ">1,234</td>" in RESULT._repr_html_()


@pytest.fixture
def plotted():
    def plot(violations):
        history = [(k, k + 1, k / 10, violation) for k, violation in enumerate(violations)]
        figure = dataclasses.replace(RESULT, history=np.array(history, HISTORY_FIELDS)).plot()
        figure.canvas.draw()
        return figure

    pyplot.switch_backend("agg")
    yield plot
    pyplot.close("all")


def test_the_plot_shows_violation_against_passes_and_time(plotted):
    passes, seconds = plotted([5, 0.1, 1e-9]).axes
    assert passes.lines[0].get_xydata().tolist() == [[1, 5], [2, 0.1], [3, 1e-9]]
    assert seconds.lines[0].get_xdata().tolist() == [0, 0.1, 0.2]
    assert passes.get_yscale() == seconds.get_yscale() == "log"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "violations", [[], [0], [3], [np.nan], [2, np.nan, np.inf, 0], [1e308, 5e-324, 0]]
)
def test_every_finite_violation_is_in_view(plotted, violations):
    axes = plotted(violations).axes[0]
    heights, (low, high) = axes.lines[0].get_ydata(), axes.get_ylim()
    assert len(heights) == np.isfinite(violations).sum()
    assert all(0 < low < height < high for height in heights)
    assert (axes.get_legend() is not None) == (0 in violations)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def attach_terminal(monkeypatch):
    def attach():
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setenv("COLUMNS", "100")
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    return attach


def test_a_terminal_sees_the_figures_and_stdout_is_left_alone(capsys, attach_terminal):
    terminal = attach_terminal()
    with display.live_progress() as show:
        show(Progress(1200, 3.5, 1.0, 2e-4, np.zeros(1)))
        print("mine")
    assert "iteration 1,200, 3.5 passes, max violation 2.00e-04" in terminal.getvalue()
    assert capsys.readouterr().out == "mine\n"


def test_a_long_read_has_a_bar_and_a_plain_name(attach_terminal):
    terminal = attach_terminal()
    with working("Reading"):
        report("Reading [red]a\x07.mtx", 1, 4)
    assert r"Reading [red]a\x07.mtx" in terminal.getvalue()
    assert "25%" in terminal.getvalue()


def test_a_log_gets_a_line_now_and_then(capsys):
    with display.live_progress() as show:
        for second in range(12):
            show(Progress(second, 1.0, float(second), 1.0, np.zeros(1)))
    lines = capsys.readouterr().err.splitlines()
    assert [line.split(":")[0] for line in lines] == ["0.0 s", "5.0 s", "10.0 s"]
