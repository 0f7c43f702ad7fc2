import os
import signal
import subprocess
import sys

import pytest

from stt_core.numerics.parallel import SpareCores, run_tasks
from stt_core.routes import format_setting, in_a_study_file

ENDLESS = """
import time
from stt_core.numerics.parallel import run_tasks
from stt_registry.cli import _exit_cleanly_on_sigterm

def work(_task):
    print("working", flush=True)
    time.sleep(600)

with _exit_cleanly_on_sigterm():
    list(run_tasks(work, range(9), 2))
"""


def test_local_processes_give_results_in_order():
    assert list(run_tasks(abs, range(0, -7, -1), 2)) == list(range(7))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL", "SIGINT"])
def test_workers_end_with_their_parent(name):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{ENDLESS}"
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        assert parent.stdout.readline().startswith(b"working")
        parent.send_signal(getattr(signal, name))
        # The workers share the pipe, so it closes only once they have all gone.
        parent.communicate(timeout=120)
    assert parent.returncode != 0


@pytest.mark.slow
@pytest.mark.parametrize(("patience", "is_shared"), [(0, True), (1e9, False)])
def test_spare_cores_take_over_long_work_and_keep_its_route(monkeypatch, patience, is_shared):
    def work(task):
        return task, os.getpid(), format_setting("keep_draws", True)

    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    with in_a_study_file():
        tasks, processes, words = zip(*run_tasks(work, range(6), SpareCores(patience)), strict=True)
    assert (tasks, set(words)) == (tuple(range(6)), {"keep_draws = true"})
    ran_elsewhere = [process != os.getpid() for process in processes]
    assert ran_elsewhere == [False] + [is_shared] * 5
