"""Mailboxes in one process, over connections that the test can break."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

from actc_torch.cluster.mailbox import Mailbox
from actc_torch.transport.base import LONGEST_ITEM


class Post:
    """Three mailboxes, with what each receives."""

    def __init__(self):
        self.dials, self.faults, self.dead = [], {}, set()
        self.boxes = [Mailbox(k, 1, lambda *given, k=k: self.request(k, *given)) for k in range(3)]
        self.receivers = [Receiver() for _ in range(3)]
        self.begin_term(range(3))

    def request(self, caller, peer, value, seconds):
        self.dials.append((caller, peer))
        if peer in self.dead:
            raise ConnectionRefusedError
        for item in self.boxes[peer].answer(value):
            yield self.faults.pop((caller, peer), bytes)(item) if item else item

    def begin_term(self, members):
        told, barrier = {}, threading.Barrier(len(members))

        def begin(k):
            def gather(value, what):
                told[k] = value
                barrier.wait()
                return told

            return self.boxes[k].begin_term(gather, members, self.receivers[k])

        with ThreadPoolExecutor(len(members)) as pool:
            return list(pool.map(begin, members))

    def next(self, k):
        return self.receivers[k].events.get(timeout=30)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for box in self.boxes:
            box.close(0)


class Receiver:
    def __init__(self):
        self.events = queue.SimpleQueue()

    def on_letter(self, sender, letter):
        self.events.put((sender, letter))

    def on_redial(self):
        self.events.put("redial")

    def on_end(self, peer):
        self.events.put((peer, "end"))


def hang_up(item):
    raise ConnectionResetError


def test_letters_of_any_size_arrive_in_order_also_after_their_sender_has_closed():
    sizes = 1, LONGEST_ITEM - 13, LONGEST_ITEM - 12, LONGEST_ITEM, 3 * LONGEST_ITEM - 12, 5
    with Post() as post:
        for size in sizes:
            post.boxes[0].send(1, bytes([size % 251]) * size)
        post.boxes[0].close(30)
        assert [post.next(1) for _ in sizes] == [(0, bytes([n % 251]) * n) for n in sizes]
        assert post.next(1) == post.next(2) == (0, "end") and post.boxes[1].has_ended(0)


def test_a_damaged_letter_is_reported_and_spoils_no_other():
    with Post() as post:
        for fault in (lambda item: item[:-1] + b"!", lambda item: item[:-3], lambda item: item[:5]):
            post.faults[1, 0] = fault
            post.boxes[0].send(1, b"damaged"), post.boxes[0].send(1, b"whole")
            assert [post.next(1), post.next(1)] == [(0, None), (0, b"whole")]


def test_a_broken_connection_is_dialled_again_and_its_sender_hears_of_that():
    with Post() as post:
        post.faults[1, 0] = hang_up
        post.boxes[0].send(1, b"lost")
        assert post.next(0) == "redial"
        post.boxes[0].send(1, b"again")
        assert post.next(1) == (0, b"again")


def test_the_loss_of_one_agent_leaves_the_link_between_the_others_alone():
    with Post() as post:
        post.faults[0, 2] = lambda item: hang_up(post.dead.add(2))
        post.boxes[2].send(0, b"last")
        assert post.next(0) == (2, "end")
        assert post.begin_term([0, 1]) == [2, 2]
        post.boxes[0].send(1, b"on")
        assert (0, b"on") in (post.next(1), post.next(1))
        assert post.dials.count((1, 0)) == 1
