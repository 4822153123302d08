"""The pool hands out memory again only once nothing can see it."""

import torch

from actc_torch._utils import buffer_pool

SIZE = 2**18


def test_a_buffer_is_used_again_only_after_its_last_view_is_gone():
    buffer_pool.release_idle()
    view = buffer_pool.empty(SIZE, torch.float32).fill_(1)[5:9]
    address, other = view.data_ptr() - 20, buffer_pool.empty(SIZE, torch.float32).fill_(2)
    assert view.tolist() == [1.0] * 4
    del view
    assert buffer_pool.empty(SIZE, torch.float32).data_ptr() == address != other.data_ptr()


def test_idle_buffers_of_other_sizes_make_way():
    buffer_pool.release_idle()
    for doublings in range(5):
        buffer_pool.empty(SIZE << doublings, torch.float32)
    assert sum(map(len, [*buffer_pool._idle, *buffer_pool._dropped])) == 4 * SIZE << 4
