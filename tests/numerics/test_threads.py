"""Work shared among threads: its order, its end after a failure, and its progress."""

from threading import Event, get_ident

import pytest

from otlsv_cli.numerics.threads import checkpoint, in_parallel
from otlsv_cli.progress import listening, stage


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")


def test_results_come_in_the_order_of_the_items():
    assert list(in_parallel(lambda n: n * n, range(200))) == [n * n for n in range(200)]


def test_a_task_that_shares_work_keeps_it_on_its_own_thread():
    def others(_):
        return set(in_parallel(lambda _: get_ident(), range(4))) - {get_ident()}

    assert list(in_parallel(others, range(3))) == [set()] * 3


def test_a_failure_ends_the_tasks_under_way_at_their_checkpoints():
    begun, outlasted = Event(), []

    def task(n):
        if n == 0:
            begun.wait()
            raise KeyboardInterrupt
        begun.set()
        for _ in range(1000):
            checkpoint()
            Event().wait(0.01)
        outlasted.append(n)

    with pytest.raises(KeyboardInterrupt):
        list(in_parallel(task, range(3)))
    assert not outlasted


def test_a_part_follows_the_stages_inside_it_and_never_goes_back():
    heard = []
    with listening(lambda *news: heard.append(news)), stage("outer", 8) as outer, outer.part(4):
        for work in (1, 0.5):
            with stage("inner", 2) as inner:
                inner.add(work)
    assert list(dict.fromkeys(heard)) == [("outer", share) for share in (0, 0.25, 0.5)]


def test_only_the_outer_stage_is_heard_and_its_total_can_be_revised():
    heard = []
    with listening(lambda *news: heard.append(news)), stage("outer", 4) as outer:
        with stage("inner", 1) as inner:
            inner.add()
        list(in_parallel(outer.add, [1, 1]))
        outer.expect(6)
        outer.add(4)
        outer.add(5)
    assert heard == [("outer", share) for share in (0, 0.25, 0.5, 0.75, 1)]
