"""`Trainer`'s loop follows its agent back, when that had trained further alone than the job."""

from types import SimpleNamespace

import pytest
import torch

from actc_torch.integrations.steps import Schedule
from actc_torch.integrations.transformers.loop import Rejoining

EPOCH, EPOCHS = 4, 5


@pytest.mark.parametrize("jobs_step", [3, 6, 8, 13, 14, 18])
def test_a_host_that_was_cut_off_takes_the_jobs_remaining_steps(jobs_step):
    optimizer = torch.optim.SGD([torch.nn.Parameter(torch.zeros(1))], lr=1.0)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    agent = SimpleNamespace(
        steps=0,
        options=SimpleNamespace(on_failure="continue"),
        communicator=SimpleNamespace(is_late=False, regroupings=0),
    )
    state = SimpleNamespace(global_step=0, num_train_epochs=EPOCHS)
    control = SimpleNamespace(should_epoch_stop=False, should_training_stop=False)

    def begin_epoch(*_):
        control.should_epoch_stop = False
        return control

    trainer = SimpleNamespace(
        state=state, control=control, args=None, _globalstep_last_logged=0, _initial_global_step=0,
        callback_handler=SimpleNamespace(on_epoch_begin=begin_epoch),
    )  # fmt: skip
    rejoining, taken = Rejoining(trainer, agent, EPOCH, Schedule(scheduler)), []

    def run_epoch(epoch, **_):
        for _ in range(EPOCH):
            agent.steps += 1
            if agent.steps == 15 and not agent.communicator.regroupings:
                agent.steps, agent.communicator.regroupings = jobs_step, 1
            optimizer.step(), scheduler.step()
            state.global_step += 1
            rejoining.before_callbacks()
            taken.append((state.global_step, epoch, optimizer.param_groups[0]["lr"]))
            rejoining.after_evaluating_and_saving()
            if control.should_epoch_stop:
                break

    for epoch in range(EPOCHS):
        begin_epoch()
        rejoining.run_epoch(run_epoch, epoch=epoch, train_dataloader=None)
    assert taken[15:] == [(k, (k - 1) // EPOCH, 0.5**k) for k in range(jobs_step + 1, 21)]
