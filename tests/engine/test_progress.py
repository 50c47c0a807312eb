import sys
from types import SimpleNamespace

import pytest
from helpers import estimate, messy, panel

import lagcurve as lc


@pytest.fixture
def notebook(monkeypatch):
    """What a stand-in for IPython's kernel is asked to show, in order."""
    shown = []

    def display(content, raw, display_id=None):
        shown.append(content)
        return SimpleNamespace(update=display)

    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    return shown


def test_a_notebook_gets_one_bar_that_fills_and_goes(notebook, capsys):
    estimate(panel(messy(times=3)), lc.static(1), progress=True)
    assert notebook[0]["text/html"] == "<progress></progress> Reading the panel"
    assert notebook[-2]["text/html"] == '<progress value="7" max="7"></progress> Done'
    assert notebook[-1] == {"text/plain": ""}
    assert capsys.readouterr().err == ""


def test_quick_work_shows_nothing(notebook, monkeypatch):
    monkeypatch.setattr("lagcurve.engine.progress._QUIET_SECONDS", 600)
    estimate(panel(messy(times=3)), lc.static(1))
    assert notebook == []


@pytest.mark.parametrize(("progress", "shown"), [(True, True), ("auto", False), (False, False)])
def test_progress_goes_to_standard_error_and_is_silent_in_pipelines(progress, shown, capsys):
    lc.estimate(panel(messy(complete=True)), lc.natural(), progress=progress)
    output = capsys.readouterr()
    assert (output.out, "100%" in output.err, bool(output.err)) == ("", shown, shown)
