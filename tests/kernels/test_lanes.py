"""Jobs side by side: the state of their threads, how they end, and the baton."""

import ctypes
import itertools
import signal
import sys
import threading
import time

import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto.kernels import baton, lanes, team
from torch_l1pareto.kernels.choice import numba_for_one
from torch_l1pareto.kernels.lanes import check_cancelled, side_by_side

pytestmark = [pytest.mark.usefixtures("two_threads"), pytest.mark.skipif(sys.platform != "linux", reason="Linux only")]

PATIENCE = 60  # seconds after which a test gives up instead of hanging


def until_cancelled():
    end = time.monotonic() + PATIENCE
    while time.monotonic() < end:
        check_cancelled()
        time.sleep(0.001)
    pytest.fail("the lane was never cancelled")


def in_each_lane(look, count=2):
    together, seen = threading.Barrier(count, timeout=PATIENCE), []
    side_by_side(lambda _: (together.wait(), seen.append(look())), range(count), count)
    return seen


def live_lanes():
    return [thread for thread in threading.enumerate() if thread.name == "l1pareto"]


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("jobs", [0, 1, 200])
def test_each_job_is_done_once(count, jobs):
    done = []
    side_by_side(done.append, range(jobs), count)
    assert sorted(done) == list(range(jobs)) and not live_lanes()


def test_a_lane_has_one_thread_and_others_keep_theirs():
    def look():
        counts = [torch.ones(10**5).sum().item(), torch.get_num_threads()]
        bystander = threading.Thread(target=lambda: counts.append(torch.get_num_threads()))
        bystander.start()
        bystander.join()
        return counts

    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(torch, "set_num_threads")  # which would, for a moment, set the count of any new thread
        seen = in_each_lane(look, 3)
    assert seen == 3 * [[10**5, 1, 2]] and torch.get_num_threads() == 2


@pytest.mark.parametrize("inference", [False, True])
def test_a_lane_has_the_caller_s_modes_and_records_no_gradient(inference):
    with torch.inference_mode(inference), l1.use_kernels("torch"):
        seen = in_each_lane(lambda: (torch.is_inference_mode_enabled(), torch.is_grad_enabled(), numba_for_one()))
    assert seen == 2 * [(inference, False, None)]


def test_lanes_share_a_baton_that_the_caller_lacks():
    first, second = in_each_lane(lanes.baton.get)
    assert first == second != 0 == lanes.baton.get()


def test_an_error_stops_the_other_lanes_and_reaches_the_caller():
    started = []

    def work(job):
        started.append(job)
        if job == 1:
            raise MemoryError("no room")
        until_cancelled()

    with pytest.raises(MemoryError, match="no room"):
        side_by_side(work, range(10), 2)
    assert set(started) <= {0, 1, 2} and not live_lanes()


def test_an_interrupt_stops_the_lanes():
    def work(job):
        if job == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        until_cancelled()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts out ignoring it
    try:
        with pytest.raises(KeyboardInterrupt):
            side_by_side(work, range(10), 2)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not live_lanes()


@pytest.mark.parametrize("allowed", [0, 1])
def test_the_work_is_done_if_threads_are_refused(allowed, monkeypatch):
    attempts = itertools.count()

    class Scarce(threading.Thread):
        def start(self):
            if next(attempts) >= allowed:
                raise RuntimeError("can't start new thread")
            super().start()

    monkeypatch.setattr(lanes, "Thread", Scarce)
    done = []
    side_by_side(done.append, range(5), 3)
    assert done == list(range(5))


def launch(ledger, task):
    """Three tasks, as `spread` would hand them over."""
    word = ctypes.c_int64
    body = ctypes.CFUNCTYPE(None, word, word)(lambda number, _: task(number))
    solo = ctypes.CFUNCTYPE(None, word, word, word, word)(int(ledger[team.CODE]))
    solo(ledger.ctypes.data, ctypes.cast(body, ctypes.c_void_p).value, 0, 3)


def test_the_baton_is_free_during_the_tasks_and_taken_after_them():
    ledger, seen = baton.new_baton(), []
    ledger[team.UNTIL] = start = time.monotonic_ns()
    launch(ledger, lambda number: seen.append((number, ledger[team.UNTIL])))
    assert seen == [(0, 0), (1, 0), (2, 0)]
    assert start < ledger[team.UNTIL] - baton._LAPSE <= time.monotonic_ns()


def test_a_lane_waits_until_another_s_baton_lapses():
    ledger, lapse = baton.new_baton(), time.monotonic_ns() + 20_000_000
    launch(ledger, lambda _: np.put(ledger, team.UNTIL, lapse))
    assert time.monotonic_ns() >= lapse


def test_without_a_clock_no_lane_takes_the_baton():
    ledger = baton.new_baton()
    ledger[team.READ_CLOCK] = 0
    launch(ledger, lambda _: None)
    assert ledger[team.UNTIL] == 0
