"""Agents that train with on_failure="continue" until the test tells them to stop."""

import os
import signal
import time

from tests.harness import Agents, flat, spread, succeeded, wait_until
from tests.problems import idle_until_agreed, loss_at, small_model, train, wrapped

OPTIONS = {"on_failure": "continue", "timeout": 3}
#: A lost agent costs one timeout. Scenarios that run side by side can afford a longer one.
PATIENT = OPTIONS | {"timeout": 6}


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def steps_until_told(optimizer, folder):
    """The numbers of the steps to take, until the file `stop` appears."""
    while not optimizer.should_stop:
        yield optimizer.steps
        if optimizer.rank == 0 and (folder / "stop").exists():
            optimizer.request_stop()


def run_until_told(rank, folder, seed=0, options=None, shows_from=0):
    """Trains until the file `stop` appears, and shows its members from step `shows_from` on."""
    model = small_model(seed)
    options = OPTIONS | (options or {})
    optimizer = wrapped(model, **options)
    first_loss = loss_at(model, 9, 0).item()
    for step in steps_until_told(optimizer, folder):
        train(model, optimizer, rank, [step])
        if optimizer.steps % 5 == 0 and optimizer.steps >= shows_from:
            show_members(folder, optimizer)
            time.sleep(0.1)  # or it would take a core while the test waits
            with optimizer.averaged(model):
                time.sleep(0.01)
    steps = optimizer.gather(optimizer.steps)
    idle_until_agreed(optimizer, 1e-4, 500 * options.get("local_steps", 1))  # 500 rounds
    return steps, flat(model), first_loss


def show_members(folder, optimizer):
    """For `await_members`, which must never read half a file. It pauses, to spare the CPU."""
    (draft := folder / f"{optimizer.rank}.new").write_text(f"{optimizer.members}")
    draft.replace(folder / str(optimizer.rank))
    time.sleep(0.02)


def await_members(folder, members):
    def shown():
        files = [folder / str(rank) for rank in members]
        return all(file.exists() and file.read_text() == str(members) for file in files)

    for file in folder.glob("?"):
        file.unlink()
    wait_until(shown)


def finish(agents, folder):
    (folder / "stop").touch()
    steps, ends, first_losses = zip(*succeeded(agents.results()), strict=True)
    assert len(steps[0]) == agents.count and len(set(steps[0].values())) == 1
    assert spread(ends) < 1e-4
    return first_losses


def lose_and_restart(folder, function, count, victim, *arguments):
    """The results of `function(rank, folder, *arguments)`, with `victim` killed and restarted."""
    everyone = list(range(count))
    with Agents(function, count, folder, *arguments, own_store=True) as agents:
        await_members(folder, everyone)
        agents.signal(victim, signal.SIGKILL)
        await_members(folder, [rank for rank in everyone if rank != victim])
        agents.start(victim)
        await_members(folder, everyone)
        (folder / "stop").touch()
        return succeeded(agents.results())
