"""The probe's arithmetic, on a scripted link."""

import itertools
import math
from types import SimpleNamespace

import pytest

from actc_torch.cluster import probe


@pytest.mark.parametrize("mbit", [2, 25, 100])
@pytest.mark.parametrize("lateness", [[0], [0, 0.015, 0.08], [0, 0.3, 0.3]])
def test_a_busy_receiver_makes_no_link_look_faster(monkeypatch, mbit, lateness):
    rate, offset, waits = mbit * 1e6 / 8, -5000.0, itertools.cycle(lateness)

    def send_and_time(group, edges, sizes):
        late = next(waits)  # until the receiver first looks
        return 0.0, {0: (offset + late, offset + max(late, probe.HEADERS * sizes[0] / rate))}

    monkeypatch.setattr(probe, "_send_and_time", send_and_time)
    group = SimpleNamespace(agent=0, members=[0], most_uplink=math.inf, meter=SimpleNamespace())
    group.gather = lambda own, what: {0: own}
    found = probe.time_links(group, probe.Edges([0], [0]), 10**6).uplinks[0]
    if lateness.count(0.3) == 2:  # two such readings in a row are taken for the link's doing
        assert found < rate
    else:
        assert found == pytest.approx(rate, rel=0.001)
