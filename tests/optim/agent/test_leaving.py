"""An optimizer that nobody closes leaves when it is collected, and holds up no thread for that."""

import gc
import threading

from tests.harness import launch, wait_until
from tests.problems import small_model, wrapped


def collect_in_a_thread(rank):
    optimizer, closed_in = wrapped(small_model()), []
    membership = optimizer.communicator._coordinator.membership
    close = membership.close

    def note_and_close(*arguments):
        close(*arguments)
        closed_in.append(threading.current_thread())

    membership.close = note_and_close
    gc.disable()
    cycle = [optimizer]
    cycle.append(cycle)
    del optimizer, cycle
    collector = threading.Thread(target=gc.collect)
    collector.start()
    collector.join()
    return wait_until(lambda: closed_in)[0] not in (collector, threading.main_thread())


def test_the_thread_that_collects_an_optimizer_does_not_wait_for_its_peers():
    assert launch(collect_in_a_thread, 2) == [True, True]
