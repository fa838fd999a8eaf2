"""The command as a process of its own: signals and pipes."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import pytest

import polars_psw as psw

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

PSW = "from polars_psw._cli import main; main()"
# The real command, except that its source hangs after the last row, so that a signal always finds it in mid-write.
STALLED = f"""
import time
from polars_psw._data.sources.query import QuerySource

def stalling(self, *arguments, rows=QuerySource.with_rows):
    for batch in rows(self, *arguments):
        for _ in range(100):
            yield batch
    time.sleep(600)

QuerySource.with_rows = stalling
{PSW}
"""
# The same for a command that has written its draft, and not yet put it in place.
UNSYNCED = f"""
import os, time
os.fsync = lambda _: (print("written", flush=True), time.sleep(600))
{PSW}
"""
# Ctrl-C arrives just as a module is imported.
INTERRUPTED = """
import signal, sys

class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            signal.raise_signal(signal.SIGINT)

sys.meta_path.insert(0, Finder())
"""
WEIGHTS = ["weights", "in.parquet", "--treatment", "smoker", "--covariates", "age,sex"]


@pytest.fixture
def start(tmp_path):
    psw.datasets.survey(5_000).select("smoker", "age", "sex", "spend").write_parquet(tmp_path / "in.parquet")
    with contextlib.ExitStack() as stack:

        def start(code, *flags, line=WEIGHTS):
            (tmp_path / "psw").write_text(code)
            command = [sys.executable, "psw", *line, *flags]
            process = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would pass on "ignore"
        stack.callback(signal.signal, signal.SIGINT, previous)
        yield start


@pytest.mark.parametrize(
    ("name", "output", "message"),
    [
        ("SIGKILL", "out.parquet", ""),
        ("SIGTERM", "out.parquet", "psw: error: Terminated.\n"),
        ("SIGINT", "out.csv", "psw: error: Interrupted.\n"),
    ],
)
@pytest.mark.slow
def test_a_signal_in_mid_write_leaves_the_previous_output(name, output, message, start, tmp_path):
    (tmp_path / output).write_text("previous")
    process, deadline = start(STALLED, "--output", output), time.monotonic() + 120
    while not any(draft.stat().st_size > 10_000 for draft in tmp_path.glob(".*.tmp")):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    process.send_signal(signal.Signals[name])
    assert process.communicate(timeout=120) == ("", message)
    assert process.returncode == -signal.Signals[name]
    assert (tmp_path / output).read_text() == "previous"
    assert len(list(tmp_path.glob(".*.tmp"))) == (name == "SIGKILL")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "score"])
def test_a_killed_job_leaves_the_previous_output(command, start, tmp_path):
    model = tmp_path / "model.json"
    psw.datasets.survey(500).psw.design("smoker", "age").fit().save(model)
    (tmp_path / "out.json").write_text("previous")
    line = [command, *WEIGHTS[1:]] if command == "fit" else [command, "in.parquet", "--model-file", model]
    process = start(UNSYNCED, "--output", "out.json", line=line)
    assert process.stdout.readline() == "written\n"
    process.kill()
    assert process.wait(120) == -signal.SIGKILL
    assert (tmp_path / "out.json").read_text() == "previous"
    assert [draft.stat().st_size > 0 for draft in tmp_path.glob(".*.tmp")] == [True]


@pytest.mark.parametrize(
    ("module", "flags", "message"),
    [
        ("polars", [], "psw: error: Interrupted.\n"),
        ("scipy", ["--log-format=json"], '{"level": "error", "code": "interrupted", "message": "Interrupted."}\n'),
        pytest.param("typer", [], "psw: error: Interrupted.\n", marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_during_start_up_gives_one_line(module, flags, message, start):
    process = start(INTERRUPTED.format(module=module) + PSW, *flags)
    assert (*process.communicate(timeout=120), process.returncode) == ("", message, -signal.SIGINT)


def test_importing_the_library_leaves_ctrl_c_alone():
    assert signal.getsignal(signal.SIGINT) in (signal.default_int_handler, signal.SIG_IGN)


@pytest.mark.slow
def test_a_pipe_gets_every_row(start):
    process = start(PSW)
    out, err = process.communicate(timeout=120)
    assert (process.returncode, len(out.splitlines()), err) == (0, 5_001, "")


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.slow
def test_a_closed_pipe_is_quiet_but_no_success(unbuffered, start, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    process = start(PSW)
    assert process.stdout.readline() == "smoker,age,sex,spend,propensity,balancing_weight\n"
    process.stdout.close()
    assert (process.wait(120), process.stderr.read()) == (141, "")
