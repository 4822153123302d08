"""TensorBoard charts, and warnings about unsafe compression."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import actc_torch as actc
from tests.disks import full_disk
from tests.harness import launch, warnings_of
from tests.problems import small_model, train, wrapped


class Overconfident(actc.Compressor):
    """Claims a far smaller error than it has."""

    inner = actc.make_compressor("randk:0.3")
    encode, decode, nbytes = inner.encode, inner.decode, inner.nbytes

    def omega(self, n):
        return 0.05


def risky(rank):
    def run(**options):
        model = small_model()
        train(model, wrapped(model, lr=1e-3, **options), rank, range(10))

    cases = (
        {"compressor": "randk:0.2"},
        {"compressor": "randk:0.2", "zeta": 1},
        {"compressor": Overconfident()},
    )
    return [warnings_of(lambda options=options: run(**options)) for options in cases]


def test_unsafe_compression_gets_a_warning_that_names_the_knob():
    for safe, chosen, measured in launch(risky, 3):
        assert safe == []
        assert len(chosen) == len(measured) == 1
        assert "Lower zeta" in chosen[0] and "more bits" in measured[0]


def log_and_resume(rank, folder):
    for attempt in range(2):
        model = small_model()
        optimizer = wrapped(model, log_dir=folder / "charts")
        if attempt:
            actc.load_checkpoint(folder, model, optimizer)
        else:
            train(model, optimizer, rank, range(20))
            actc.save_checkpoint(folder, model, optimizer)
        train(model, optimizer, rank, range(20, 50))
        optimizer.close()


def test_each_agent_has_its_charts_and_a_resume_doubles_no_step(tmp_path):
    launch(log_and_resume, 2, tmp_path)
    assert sorted(path.name for path in (tmp_path / "charts").iterdir()) == ["agent-0", "agent-1"]
    events = EventAccumulator(str(tmp_path / "charts" / "agent-1")).Reload()
    steps = [event.step for event in events.Scalars("traffic/bytes_sent")]
    assert steps == sorted(set(steps)) and steps[0] == 1 and 21 in steps
    assert 0 < events.Scalars("agreement/omega")[-1].value < 0.2
    assert events.Scalars("agreement/disagreement")[-1].value > 0


def test_charts_wait_in_memory_while_the_disk_is_full(tmp_path, caplog):
    model = small_model()
    optimizer = wrapped(model, log_dir=tmp_path)
    writer = optimizer.monitor.writer
    with full_disk(room=300):  # it fills up in the middle of a record
        for step in range(30):
            train(model, optimizer, 0, [step])
            writer.add_scalar("own", step, step + 1)
            writer.flush()
        writer.add_scalars("both", {"a": 1}, 30)
    optimizer.close()
    events = EventAccumulator(str(tmp_path / "agent-0")).Reload()
    assert [event.value for event in events.Scalars("own")] == list(range(30))
    assert EventAccumulator(str(tmp_path / "agent-0/both_a")).Reload().Scalars("both")
    assert caplog.text.count("cannot be written") == 1
