"""Each framework ends on all agents when `actc stop` reaches one, and reports its loss."""

import pytest

from tests.integrations.runs import launch


def train_until_stopped(rank, folder):
    from actc_torch.optim.agent import reporting
    from tests.integrations import jobs

    jobs.set_up()
    seen, note_step = {}, reporting.Reporter.note_step

    def note_and_stop(reporter, state, should_stop):
        reporter._is_heard, steps = True, state.progress.steps
        if rank and steps >= 3 and not reporter.is_ending:
            reporter.is_ending = state.progress.stop_requested = True
        seen[name] = steps, reporter._figures.get("loss")
        note_step(reporter, state, should_stop)

    reporting.Reporter.note_step = note_and_stop
    for name in ("Trainer", "Lightning"):
        jobs.UNDER[name](jobs.Job(folder / name, steps=40, accumulates=2))
    return seen


def test_a_stop_ends_the_frameworks_at_one_step_and_the_trainer_saves_it(tmp_path):
    first, second = launch(train_until_stopped, 2, tmp_path)
    for name, (steps, loss) in first.items():
        assert steps == second[name][0] < 10 and loss == pytest.approx(5.5, abs=0.3)
    assert (tmp_path / f"Trainer/checkpoint-{first['Trainer'][0]}").is_dir()
