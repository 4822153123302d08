"""What `actc status` concludes from the agents' vitals, how it draws that, and what travels."""

import functools
import io
import json
import math
from dataclasses import asdict

import pytest
from rich.console import Console

from actc_torch._utils.records import from_json
from actc_torch.cli import main
from actc_torch.cli.status import draw
from actc_torch.cluster.vitals import Vitals
from actc_torch.launching.desk import Publisher
from actc_torch.launching.messages import Report
from actc_torch.launching.status import HostFacts, JobFacts, summarise
from actc_torch.optim.agent import reporting
from actc_torch.shared_model import fetching
from actc_torch.shared_model.screening import describe_fault

USUAL = Vitals(0, "training", "cpu", True, 400, 1000, 2.0, 2.0, 2.0, 1e6, 5e6, 16)


def job(*changes, **more):
    """A host for each dict, which has changes to the usual vitals, and perhaps to the `host`."""
    hosts = []
    for rank, own in enumerate(map(dict, changes)):
        host = {"name": "abcd"[rank % 4] * (1 + rank // 4), "route": "direct"} | own.pop("host", {})
        hosts.append(HostFacts(**host, agents=[USUAL._replace(rank=rank, **own)]))
    facts = json.loads(json.dumps(asdict(JobFacts("job", hosts, **more))))
    return summarise(from_json(JobFacts, facts))


def drawn(status):
    (console := Console(file=io.StringIO(), width=80)).print(draw(status))
    return console.file.getvalue()


COMMON = {"has_own_pace": False, "rate": 1.0}
SCREENED = {"is_screened": True, "left_out": 3, "left_out_at": 390, "fault": "NaN"}
FULL = {"cycle": 99, "sending": 4e6}
LIMITS = {
    "The machines' speed is the limit.": [{}, {"speed": 0.2, "rate": 0.2}],
    "All agents step as slowly as b.": [COMMON, COMMON | {"speed": 1.05}],
    "The uplink of b is the limit: the agents wait.": [COMMON, COMMON | {"uplink": 1.1e6}],
    "The uplink of a is the limit: an exchange takes 99 steps.": [FULL, {"cycle": 99}],
    "The relay is the limit: an exchange takes 99 steps.": [
        FULL,
        FULL | {"host": {"route": "relay"}},
    ],
    "The others wait for b.": [COMMON | {"state": "waiting"}, COMMON | {"state": "paused"}],
    "The steps of b do not count.": [{}, SCREENED],
    "The job lacks the work of b.": [{}, {"host": {"state": "absent"}}],
    "The agents are starting.": [{"state": "starting"}, {"state": "fetching"}],
}


@pytest.mark.parametrize("limit", LIMITS)
def test_it_names_what_limits_the_job(limit):
    assert job(*LIMITS[limit], relay_rate=10**7).limit == limit


def test_it_gives_the_time_left_and_each_members_share():
    status = job(
        {}, {"speed": 0.5, "rate": 0.5}, SCREENED, {"host": {"state": "absent", "away": 9}}
    )
    assert (status.step, status.seconds_left, status.pace) == (400, 300, "own")
    assert [each.share for each in status.members] == [0.8, 0.2, 0, 0]
    assert [each.is_slow for each in status.members] == [False, True, False, False]
    text = drawn(status)
    for words in (
        "b is slow, at 25%",
        "c was screened out near step 390, for NaN",
        "reach for 9 s",
    ):
        assert words in text


def test_before_the_start_it_says_what_is_missing():
    assert summarise(JobFacts()).state == "gathering"
    status = summarise(JobFacts("job", [HostFacts("a")], lacking=2))
    assert "waits for 2 more" in drawn(status) and status.members[0].rank is None


def test_a_peers_text_stays_text_and_a_large_job_fits_80_columns():
    name = Report(1, name="[red]\x1b[2J:smile:\u202e" + "x" * 99).name
    odd = {"host": {"name": name}, "device": "\x1b]0;[b]", "figures": {"loss": math.nan}}
    usual = {"device": "A100-SXM4-80GB MIG 3g.40gb", "figures": {"loss": 2.5}, "sending": 1.23e7}
    status = job(odd | SCREENED | {"fault": "\n\x07"}, *[usual] * 31)
    text = drawn(status)
    assert "[red]\ufffd[2J:smile:\ufffdxxx" in text and all(
        c.isprintable() for c in text.replace("\n", "")
    )
    assert max(map(len, text.splitlines())) <= 80 and text.count(" 2.500 ") == 31
    assert json.dumps(asdict(status), allow_nan=False)


@pytest.mark.parametrize("peers", [3, 31])
def test_vitals_take_under_a_hundredth_of_the_traffic_but_news_travels_at_once(peers):
    publisher, own = Publisher(), USUAL._replace(sending=2e4)
    sent = sum(publisher.is_due([own._replace(step=t)], peers, t) for t in range(3600))
    assert sent > 5 and sent * peers * 400 < 0.01 * own.sending * 3600
    for later, news in enumerate([{"speed": 0.9}, SCREENED, {"state": "paused"}], 1):
        own = own._replace(**news)
        assert publisher.is_due([own], peers, 3600 + 3 * later)


def test_a_speed_leaves_out_waits_and_one_long_pause():
    times = [0, 1, 2, 6, 7, 8]  # an evaluation lies in the third interval
    marks = [reporting._Mark(at, 2 * k, k, 0.5 * k, 100 * k) for k, at in enumerate(times)]
    assert reporting._speed(marks) == 4 and reporting._rates(marks, 8) == (1.25, 0.625, 62.5)


def test_a_fault_is_told_from_the_gauge():
    found = [describe_fault(each) for each in [(1000, 0, 0, 0), (5, 20, 9, 20), (5, 0, 40, 30)]]
    assert [text.split()[0] for text in found] == ["NaN", "steps", "a"]


@pytest.mark.parametrize("words", [["status"], ["stop"], ["drop", "a"]])
def test_without_a_job_it_says_where_to_run_it(words, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert main(words) == 1 and "no job running on this machine" in capsys.readouterr().err


def test_a_fine_tune_shows_each_members_loss_beside_the_untrained_models():
    figures = {"validation_untrained": 3.25, "validation_loss": 2.5}
    lines = drawn(
        job({"figures": figures}, {"figures": {"validation_untrained": 4.0}})
    ).splitlines()
    assert [line.split() for line in lines[-2:]] == [["a", "3.250", "2.500"], ["b", "4.000"]]


def test_a_newcomer_has_a_bar_on_a_terminal_and_its_share_in_the_status(monkeypatch, capsys):
    monkeypatch.setattr(fetching, "Console", functools.partial(Console, force_terminal=True))
    monkeypatch.setenv("TERM", "xterm")
    with fetching.Meter(2) as meter:
        meter.expect(4 * 10**6)
        meter.count(10**6)
        assert fetching.Meter.share == 0.25
    assert "1.0/4.0 MB" in capsys.readouterr().err and fetching.Meter.share is None
