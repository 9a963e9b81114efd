"""The compiled loop, with tasks and a clock written in Python, so that no real time enters."""

import ctypes
import itertools
import threading
import time

import numba
import pytest
import torch

import torch_l1pareto as l1
from torch_l1pareto.kernels import team, threads

pytestmark = pytest.mark.skipif(threads._MOST < 2, reason="Numba has only one thread")

MS = 10**6
Clock = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.POINTER(ctypes.c_int64))
Task = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)


def address(callback):
    return ctypes.cast(callback, ctypes.c_void_p).value


class Machine:
    def __init__(self):
        self.function = threads._team().function
        self.ledger = team.new_ledger(self.function.address, 2)
        self.now, self.clock = 0, Clock(self.read)
        self.ledger[team.READ_CLOCK] = address(self.clock)

    def read(self, _, moment):
        moment[0], moment[1] = divmod(self.now, 10**9)
        return 0

    def advance(self, duration):
        self.now += duration

    def launch(self, tasks, body):
        """Whether the threads took part."""
        task, self.ledger[team.WORKED] = Task(lambda number, _: body(number)), -1
        self.function.ctypes(self.ledger.ctypes.data_as(ctypes.POINTER(ctypes.c_int64)), address(task), 0, tasks)
        return self.ledger[team.WORKED] >= 0

    def gain(self, duration):
        """Two tasks that can end only side by side."""
        meeting = threading.Barrier(2, lambda: self.advance(duration), timeout=60)
        assert self.launch(2, lambda _: meeting.wait()) and not meeting.broken

    def lose(self, duration):
        """A launch that ends so long after both its tasks."""
        reads = itertools.count(1)

        def late(clock, moment):
            if next(reads) == 7:  # whether to rest; the start; twice in each thread; the end
                self.advance(duration)
            return self.read(clock, moment)

        clock = Clock(late)
        self.ledger[team.READ_CLOCK] = address(clock)
        assert self.launch(2, lambda _: None)
        self.ledger[team.READ_CLOCK] = address(self.clock)

    def rest(self):
        """The milliseconds until the threads take part again."""
        start = self.now
        while not self.launch(2, lambda _: None):
            self.advance(MS)
        return (self.now - start) // MS


@pytest.fixture
def machine():
    result, before = Machine(), numba.get_num_threads()
    numba.set_num_threads(2)
    yield result
    numba.set_num_threads(before)


@pytest.mark.parametrize("tasks", [0, 1, 2, 3, 8, 11])
@pytest.mark.parametrize("resting", [0, 1, 2, 7, 20])
def test_each_task_runs_once_wherever_a_rest_ends(machine, tasks, resting):
    machine.ledger[team.UNTIL], runs = resting, []
    threaded = machine.launch(tasks, lambda number: (runs.append((number, threading.get_ident())), machine.advance(1)))
    assert sorted(number for number, _ in runs) == list(range(tasks))
    assert all(thread == threading.get_ident() for _, thread in runs[:resting])
    assert threaded == (tasks - resting > 1) == (len({thread for _, thread in runs}) > 1)


def test_threads_that_keep_losing_rest_for_longer_up_to_a_limit(machine):
    rests = []
    for _ in range(8):
        machine.lose(4 * MS)
        rests.append(machine.rest())
    assert rests == [10, 20, 40, 80, 160, 320, 320, 320]


def test_time_saved_pays_for_a_stall_but_not_without_end(machine):
    machine.gain(10_000 * MS)
    machine.lose(40 * MS)
    assert machine.rest() == 0
    machine.lose(11 * MS)
    assert machine.rest() == 10


@pytest.mark.parametrize(("gain", "rest"), [(10, 40), (60, 10)])
def test_only_a_lasting_gain_shortens_the_rests(machine, gain, rest):
    for _ in range(2):
        machine.lose(4 * MS)
        machine.rest()
    machine.gain(gain * MS)
    machine.lose(100 * MS)
    assert machine.rest() == rest


def test_the_real_clock_is_python_s_monotonic_one(machine):
    machine.ledger = team.new_ledger(machine.function.address, 2)
    machine.ledger[team.SAVED], rest = -(10**15), machine.ledger[team.REST]
    before = time.clock_gettime_ns(time.CLOCK_MONOTONIC)
    assert machine.launch(2, lambda _: None)
    assert before <= machine.ledger[team.UNTIL] - rest <= time.clock_gettime_ns(time.CLOCK_MONOTONIC)


def test_without_a_clock_the_threads_never_rest(machine, monkeypatch):
    monkeypatch.delattr(time, "CLOCK_MONOTONIC")
    machine.ledger = team.new_ledger(machine.function.address, 2)
    assert all(machine.launch(2, lambda _: None) for _ in range(1000))


def test_a_solve_gives_the_same_bits_while_the_threads_rest(two_threads):
    A = l1.operators.Blur.gaussian((192, 192), 1.0) @ l1.operators.Wavelet((192, 192)).H
    b, ledger, found = A(torch.randn(192, 192) ** 9), threads._team().ledger, []
    for until in (0, 1):  # this ledger's clock stands at 0
        ledger[[team.UNTIL, team.WORKED]] = until, -1
        found.append(l1.bpdn(A, b, 0.1 * b.norm()).x)
        assert (ledger[team.WORKED] < 0) == until
    assert found[0].any() and torch.equal(*found)
