import logging
import time

from tsallis_torch._common import progress


def test_quick_work_shows_nothing(capsys):
    with progress.showing_status("Reading"):
        progress.report("row 1")
    assert capsys.readouterr().err == ""


def test_slow_work_shows_its_latest_step(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_CLOCK_SECONDS", 0)
    monkeypatch.setattr(progress, "_NEW_LINE_SECONDS", 0.01)
    shown = ""
    with progress.showing_status("Reading"):
        progress.report("row 2")
        for _ in range(1000):
            shown += capsys.readouterr().err
            if "row 2" in shown:
                break
            time.sleep(0.01)
    assert "Reading: row 2 (" in shown


def test_the_innermost_listener_hears_and_the_log_is_left_as_it_was(caplog):
    outer, inner = [], []
    with caplog.at_level(logging.DEBUG, "tsallis_torch"):
        with progress.listening(outer.append):
            with progress.listening(inner.append):
                progress.report("inner")
            progress.report("outer")
        progress.report("100% logged")
    assert (inner, outer, caplog.messages) == (["inner"], ["outer"], ["100% logged"])
