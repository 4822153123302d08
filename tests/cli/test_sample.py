"""`actc train` on text gives charts, and a model that `actc sample` opens."""

from pydoc_data.topics import topics

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from actc_torch.cli import main
from actc_torch.training import gpt
from tests.commands import run
from tests.training.files import saved


def test_the_command_trains_charts_and_saves_a_model_to_sample_from(tmp_path, capsys):
    saved(tmp_path, "\n".join(topics.values()).encode("utf-16"), "site 0/manual.txt")
    saved(tmp_path, b"the quick brown fox jumps over the lazy dog\n" * 500, "site 1/fox.txt")
    job = ["--text", "site {agent}", "--model", "gpt:32,1,2,16", "--auto", "--steps", 150]
    done = run("actc", "train", *job, "--agents", 2, cwd=tmp_path)
    assert done.stderr.count("actc: AdamW on 2 agents") == 1 and "Validation loss" in done.stdout
    folder = tmp_path / done.stdout.partition("actc sample ")[2].split()[0]
    events = EventAccumulator(str(folder / "tensorboard/agent-0")).Reload()
    losses = [event.value for event in events.Scalars("validation/loss")]
    assert len(losses) == 10 and losses[-1] < 2 < losses[0] and events.Scalars("train/loss")
    assert len(events.Tensors("sample/text_summary")) == 10
    model = gpt.GPT(gpt.parse_size(job[3]))
    model.load_state_dict(torch.load(folder / "model.pt", weights_only=True))
    text = list(b"\nthe quick")
    for _ in range(20):
        text.append(int(model(torch.tensor([text[-16:]]))[0, -1].argmax()))
    for path in (folder, folder / "model.pt"):
        assert main(["sample", str(path), "--prompt", "the quick", "--temperature", "0"]) == 0
        assert capsys.readouterr().out.startswith(bytes(text[1:]).decode())
