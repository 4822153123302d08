"""`actc status`, `actc stop` and `actc drop` on running jobs, with a script or the trainer."""

import contextlib
import functools
import json
import re
import shlex

import pytest

from actc_torch.cli import main
from actc_torch.launching.messages import Plan, Report
from actc_torch.launching.planner import Heard, Planner
from tests.commands import output_of, read_until, started, warm
from tests.harness import side_by_side, wait_until
from tests.needs import needs_linux

SCRIPT = """
import itertools, sys, time, torch, actc_torch as actc
torch.manual_seed(0)
model = torch.nn.Linear(8, 8)
optimizer = actc.wrap(torch.optim.AdamW(model.parameters()), model, pace="own", cycle=4)
heeds = sys.argv[1] == "heeds"
for x in optimizer.batches([torch.ones(8)], 10**6) if heeds else itertools.repeat(torch.ones(8)):
    optimizer.zero_grad()
    model(x).square().mean().backward()
    optimizer.report(loss=1.5 + optimizer.rank)
    optimizer.step()
    time.sleep(0.02)
    if not heeds and __import__("os").path.exists("../save") and optimizer.every(5):
        actc.save_checkpoint("saved", model, optimizer)
actc.save_checkpoint("saved", model, optimizer)
"""


class Group:
    """Hosts on loopback, each with a folder and a name."""

    def __init__(self, stack, folder, names, job):
        self._stack, self._folder = stack, folder
        (folder / "script.py").write_text(SCRIPT)
        first = f"actc launch --hosts {len(names)} --address 127.0.0.1 --port 0 {job}"
        self.hosts = {names[0]: self.start(names[0], first)}
        self.line = re.search(r"  (actc .*)", read_until(self.hosts[names[0]], "Waiting for"))[1]
        self.hosts |= {name: self.start(name, self.line) for name in names[1:]}

    def start(self, name, line):
        (disk := self._folder / name).mkdir(exist_ok=True)
        words = shlex.split(line.replace("actc launch", f"actc launch --name {name}"))
        environment = warm() | {"XDG_CACHE_HOME": str(self._folder / "cache")}
        return self._stack.enter_context(started(words, environment, cwd=disk))

    def run(self, name, line, code=0):
        return output_of(self.start(name, line), code)

    def status_once_all_train(self, name):
        def look():
            if len(list(self._folder.glob("cache/actc/running/*/*.json"))) == len(self.hosts):
                status = json.loads(self.run(name, "actc status --json"))
                is_timed = [bool(each["steps_per_second"]) for each in status["members"]]
                return is_timed == [True] * len(self.hosts) and status

        return wait_until(look)

    def saved_steps(self, name):
        return sorted(int(path.name[5:]) for path in (self._folder / name).glob("**/step-*"))


def with_a_group(names, job):
    def decorate(scenario):
        @functools.wraps(scenario)
        def run(folder):
            with contextlib.ExitStack() as stack:
                return scenario(Group(stack, folder, names, job), folder)

        return run

    return decorate


@with_a_group(["ann", "ben", "cem"], "../script.py heeds")
def drop_the_leader_and_stop(group, folder):
    seen = {"status": group.status_once_all_train("ben")}
    seen["unknown"], seen["itself"] = (group.run("ben", f"actc drop {n}", 1) for n in ("x", "ben"))
    seen["which"] = group.run("elsewhere", "actc status", 1)
    group.run("ben", "actc drop ann")
    seen["ann"], seen["table"] = output_of(group.hosts["ann"], 1), group.run("cem", "actc status")
    group.run("cem", "actc stop")
    seen |= {name: output_of(group.hosts[name]) for name in ("ben", "cem")}
    return seen | {"saved": [group.saved_steps(name) for name in ("ben", "cem")]}


@with_a_group(["ann", "ben"], "../script.py ignores")
def stop_a_loop_that_ignores_it(group, folder):
    group.status_once_all_train("ann")
    said = read_until(stop := group.start("ann", "actc stop"), "--now")
    (folder / "save").touch()
    for process in (stop, *group.hosts.values()):
        output_of(process)
    return said, [group.saved_steps(name) for name in group.hosts]


def stop_the_trainer(flags):
    @with_a_group(["ann", "ben"], f"train --model mlp:8 --steps 999999 {flags}")
    def scenario(group, folder):
        group.status_once_all_train("ben")
        refusal = group.run("ben", "actc drop ann", 1) if "continue" not in flags else ""
        group.run("ben", "actc stop")
        outputs = [output_of(each) for each in group.hosts.values()]
        return refusal, outputs, [group.saved_steps(name)[-1] for name in group.hosts]

    return scenario


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    cases = {"drop": drop_the_leader_and_stop, "ignores": stop_a_loop_that_ignores_it}
    cases["raise"] = stop_the_trainer("--bit-budget 1")
    cases["continue"] = stop_the_trainer("--bit-budget 1 --on-failure continue")
    return side_by_side(
        {k: (each,) for k, each in cases.items()}, tmp_path_factory.mktemp("orders")
    )


@needs_linux
def test_the_status_of_a_users_script_has_every_member_with_its_loss(results):
    seen = results["drop"].value
    members = [
        (e["name"], e["device"], e["figures"], e["route"]) for e in seen["status"]["members"]
    ]
    assert members == [
        ("ann", "cpu", {"loss": 1.5}, "direct"),
        ("ben", "cpu", {"loss": 2.5}, "here"),
        ("cem", "cpu", {"loss": 3.5}, "direct"),
    ]
    assert seen["status"]["last_step"] == 10**6 and seen["status"]["seconds_left"] > 1000
    assert seen["which"].count("--pid") == 3


@needs_linux
def test_a_dropped_leader_leaves_and_the_others_train_on_until_the_stop(results):
    seen = results["drop"].value
    assert "Its hosts are: ann, ben, cem" in seen["unknown"] and "Ctrl-C" in seen["itself"]
    assert "ben has dropped this host" in seen["ann"] and re.search("ann +dropped", seen["table"])
    assert "was dropped by ben" in seen["cem"] and "by `actc stop` on cem" in seen["ben"]
    [ben], [cem] = seen["saved"]
    assert ben == cem > seen["status"]["step"]


@needs_linux
def test_a_loop_that_ignores_the_stop_ends_after_its_next_checkpoint(results):
    said, saved = results["ignores"].value
    assert "trains on until its next checkpoint" in said and all(saved)


@needs_linux
@pytest.mark.parametrize("mode", ["raise", "continue"])
def test_at_the_common_pace_all_hosts_save_one_step_and_end(results, mode):
    refusal, outputs, (first, second) = results[mode].value
    assert first == second and all(f"saved at step {first}." in each for each in outputs)
    assert ("cannot go on without a host" in refusal) == (mode == "raise")


# ---- the leader's decisions


def decide(planner, **reports):
    for name, report in reports.items():
        report.leader, report.machine = "a", report.machine or name
    planner.decide({name: Heard(each, "") for name, each in reports.items()}, set())
    return planner.plan


def test_hosts_with_one_name_get_different_ones():
    planner = Planner(Plan("job", 3), "a", 0, 60, print, int)
    plan = decide(planner, **{host: Report(1, name="pc") for host in "abc"})
    assert [place.name for place in plan.places] == ["pc", "pc-2", "pc-3"]


def test_a_dropped_host_cannot_return_and_a_host_without_a_place_gives_no_order():
    planner = Planner(Plan("job", 2), "a", 0, 60, print, int)
    first = Report(1, 0, "ann", continues=True)
    decide(planner, a=first, b=Report(1, name="ben"))
    first.drops = ["b"]
    decide(planner, a=first)
    again = Report(1, name="ben", machine="b", stop="now", drops=["a"])
    for _ in range(2):
        plan = decide(planner, a=first, again=again)
    assert plan.refusals == {"again": "ann has dropped this host from the job."}
    assert not plan.stop and not plan.places[0].dropped_by
    assert decide(planner, a=first, c=Report(1, name="cem")).places[1].name == "cem"


RELAY = ["--relay", "127.0.0.1:1"]
REFUSED = {
    "several hosts": (["--open-port"], {}),
    "Drop --address": (["--open-port", "--hosts", "2", "--address", "127.0.0.1"], {}),
    "gloo needs all": ([*RELAY, "--hosts", "2", "--engine", "gloo"], {}),
    "secret in ACTC_RELAY_SECRET": ([*RELAY, "--hosts", "2"], {}),
    "give --hosts": (RELAY, {"ACTC_RELAY_SECRET": "r"}),
    "relay could read": ([*RELAY, "--hosts", "2", "--insecure"], {"ACTC_RELAY_SECRET": "r"}),
    "not the relay's": (RELAY, {"ACTC_RELAY_SECRET": "r", "ACTC_SECRET": "r"}),
}


@pytest.mark.parametrize("words", REFUSED)
def test_flags_that_cannot_work_are_refused_before_anything_is_sent(words, monkeypatch, capsys):
    monkeypatch.setattr("actc_torch.cli.hosts.Host", None)
    flags, variables = REFUSED[words]
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert main(["launch", *flags, __file__]) == 1 and words in capsys.readouterr().err
