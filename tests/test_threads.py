import threading

import numpy as np
import pytest

from jmh_polars.threads import Threads, in_threads


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 30])
def test_results_come_in_order_whoever_makes_them(threads, count):
    pool, squares = Threads(threads), [i * i for i in range(count)]
    assert pool.map(lambda i: i * i, range(count)) == list(pool.stream(lambda i: i * i, range(count))) == squares
    pool.close()


@pytest.mark.parametrize("count", [2, 8])
def test_two_threads_work_at_once_and_no_more(count):
    meeting = threading.Barrier(2, timeout=30)

    def meet(_):
        meeting.wait()
        return threading.get_ident()

    assert len(set(in_threads(meet, range(count), 2))) == 2


@pytest.mark.parametrize("count", [2, 8])
@pytest.mark.parametrize("zero", [0, 1])
def test_tasks_have_the_callers_error_state(count, zero):
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        in_threads(lambda i: np.float64(1) / (i - zero), range(count), 2)
