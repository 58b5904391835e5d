import errno
import fcntl
import signal
import socket
import subprocess
import sys
import time

import pytest

from samegrid.errors import InputError
from samegrid.runs import lock
from samegrid.runs.folder import RunFolder

HOLDER = """
import errno, fcntl, pathlib, socket, sys
from samegrid.runs import lock
def flock(*arguments):
    raise OSError(errno.ENOSYS, "no flock")
fcntl.flock, lock._RENEW_SECONDS = flock, 0.02
lock._LEASE_SECONDS = float(sys.argv[3])
socket.gethostname = lambda: sys.argv[2]
with lock.locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def no_flock(monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, "no flock")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.02)
    monkeypatch.setattr(socket, "gethostname", lambda: "node1")


def holder(folder, node):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", HOLDER, folder, node, str(lock._LEASE_SECONDS)]
    job = subprocess.Popen(command, text=True, **pipes)
    assert job.stdout.readline() == "\n"
    return job


def assert_refused(folder):
    with pytest.raises(InputError, match="another job"), lock.locked(folder):
        pass


@pytest.mark.parametrize("flock", [True, False])
def test_one_job_at_a_time_and_the_lock_is_no_content(tmp_path, request, flock):
    if not flock:
        request.getfixturevalue("no_flock")
    for _ in range(2):
        with lock.locked(tmp_path):
            assert_refused(tmp_path)
    assert RunFolder(tmp_path).contents() == []


def test_without_flock_a_job_killed_on_this_node_frees_its_folder_at_once(
    tmp_path, no_flock, monkeypatch
):
    with holder(tmp_path, "node1") as job:
        assert_refused(tmp_path)
        job.kill()
    monkeypatch.setattr(time, "sleep", pytest.fail)
    with lock.locked(tmp_path):
        assert len(list(tmp_path.glob(".lock.*"))) == 1


def test_without_flock_a_silent_job_on_another_node_is_replaced_and_never_carries_on(
    tmp_path, no_flock, monkeypatch
):
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 1.0)  # all jobs must agree on it
    with holder(tmp_path, "node2") as job:
        assert_refused(tmp_path)
        job.send_signal(signal.SIGSTOP)
        time.sleep(0.2)
        with lock.locked(tmp_path):
            job.send_signal(signal.SIGCONT)
            assert job.wait(30) == 1 and "taken over" in job.stderr.read()


def test_a_file_in_the_folders_place_is_not_taken_for_another_job(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"), lock.locked(tmp_path / "file"):
        pass
