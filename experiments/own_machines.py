"""`actc train` on small machines: a base in 4 bits, packed chats, and a pretraining. Needs root."""

import json
import re
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import torch

from actc_torch.training.config import TrainConfig
from actc_torch.training.finetuning import hub
from actc_torch.training.finetuning.task import FineTuningTask

from . import namespaces, reports
from .networks.lab import launch, machines
from .networks.scenarios import score_in
from .networks.secrecy import inside
from .tasks import PYTHON_MANUAL, bible
from .vocabulary import save_tokenizer

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
_SECTION = re.compile(r"^(\w.*)\n[-=~^]{4,}\n\n((?:[A-Z].*\n(?:.+\n)*\n)+)", re.MULTILINE)
_HELD_OUT = 64  # chats


def write_chats(folder, longest):
    """Each heading of Python's manual asks for the prose that opens its section."""
    pages = sorted(PYTHON_MANUAL.rglob("*.txt"))
    found = [each for page in pages for each in _SECTION.findall(page.read_text())]
    lines = [
        json.dumps({"prompt": f"Explain: {title}", "answer": " ".join(text.split())})
        for title, text in found
        if 40 < len(text) <= longest
    ]
    held_out = lines[:: len(lines) // _HELD_OUT][:_HELD_OUT]
    (data := folder / "chats").mkdir()
    (data / "train.jsonl").write_text("\n".join(each for each in lines if each not in held_out))
    (data / "validation.jsonl").write_text("\n".join(held_out))
    return data


def loss_of(model, text, **settings):
    """In float32, with the base in full. It loads the folder as plain Transformers does."""
    task = FineTuningTask(
        TrainConfig(model=str(model), text=str(text), batch_size=4, **settings), 0, 1
    )
    return task.score(None)


def four_bits(folder, model, steps):
    data, name, model = write_chats(folder, 400), model, hub.find_settings(model)
    hub.fetch_weights(name, model)  # the hosts have no network
    job = f"train --auto --model {model} --text {data} --lora --steps {steps} --eval-every {steps}"
    with machines(folder, 3, at_home=[1]) as (wide, narrow, alone):
        for each in (wide, narrow):
            inside(each.host, namespaces.limit_uplink, 25)
        line = wide.start(f"actc launch --hosts 2 {job} --bf16 --micro-batch 4").line_to_paste()
        narrow.start(
            line.replace("--bf16 --micro-batch 4", "--bf16 --load-in-4bit --micro-batch 1")
        )
        wide.end(), narrow.end()
        alone.start(f"actc {job} --bf16 --batch-size 8").end()
        exports = [next(each.disk.glob("runs/*")) for each in (alone, wide, narrow)]
    untrained, one, *two = (loss_of(each, data) for each in [model, *exports])
    row = [f"{untrained:.3f}", f"{one:.3f}", ", ".join(f"{each:.3f}" for each in two)]
    header = ["untrained", "one process", "the two hosts' exports", "gap"]
    return reports.table(header, [[*row, f"{max(two) / one - 1:+.1%}"]])


def packing(folder, model, steps):
    config = TrainConfig(model=model, text=str(write_chats(folder, 2000)), lora=16)
    rows = []
    for size in (4, 8):
        task = FineTuningTask(replace(config, batch_size=size), 0, 1)
        longest, seconds, losses = task._data.longest_row, [0.0, 0.0], [[], []]
        task.backward(0, size)
        for step in range(count := 4 * steps // size):
            for way in (step % 2, 1 - step % 2):
                task._data.longest_row, start = longest * way, time.perf_counter()
                losses[way].append(task.backward(step, size).item())
                seconds[way] += time.perf_counter() - start
        lengths = [*map(task._data._length, task._data.order.training(0, count * size, 0))]
        error = max(abs(a / b - 1) for a, b in zip(*losses, strict=True))
        spread = f"{min(lengths)}, {statistics.median(lengths):.0f}, {max(lengths)}"
        rates = (f"{sum(lengths) / each:.0f}" for each in seconds)
        rows.append([size, spread, *rates, f"{seconds[0] / seconds[1]:.2f}", f"{error:.0e}"])
    header = ["chats in a batch", "their tokens: least, median, most", "padded, tokens/s"]
    return reports.table([*header, "packed", "ratio", "largest difference of a loss"], rows)


def pretraining(folder, width, tokens, rate):
    import transformers

    (text := folder / "bible.txt").write_text(bible())
    save_tokenizer(model := folder / "llama", [text.read_text()], 1024)
    transformers.LlamaConfig(
        vocab_size=1024, hidden_size=width, intermediate_size=width * 8 // 3, num_hidden_layers=4,
        num_attention_heads=4, max_position_embeddings=64, bos_token_id=None, eos_token_id=0,
    ).save_pretrained(model)  # fmt: skip
    flags = f"--model {model} --from-scratch --text {text} --tokens {tokens} --eval-every 99999"
    with machines(folder, 5, seconds=10**4) as (*hosts, alone):
        hosts[0].hurry()
        for machine, pause in zip(hosts, (0, 0.05, 0.15, 0.4), strict=True):
            (machine.disk / "slow").write_text(str(pause))
        job = f"-m experiments.networks.paced_trainer 1 {flags} --batch-size 2"
        launch(hosts[0], hosts[1:], f"{job} --pace own --bit-budget {rate}")
        ours = [score_in(each.end()) for each in hosts][0]  # noqa: RUF015
        one = alone.start(f"actc train {flags} --batch-size 8").end()
    size, steps = (re.search(each, one)[1] for each in (r"([\d,]+) parameters", r"after (\d+)"))
    row = [size, f"{int(steps):,}", f"{score_in(one):.3f}", f"{ours:.3f}"]
    header = ["parameters", "steps", "one process", "4 unequal hosts", "gap"]
    return reports.table(header, [[*row, f"{ours / score_in(one) - 1:+.1%}"]])


def main():
    parser = reports.parser_for(__doc__)
    tables = {
        "4-bits": lambda folder: four_bits(folder, MODEL, 2 if arguments.quick else 60),
        "packing": lambda folder: packing(folder, MODEL, 2 if arguments.quick else 16),
        "pretraining": lambda folder: pretraining(
            folder, *((32, "10k", 1) if arguments.quick else (256, "1.5M", 0.1))
        ),
    }
    parser.add_argument("--tables", nargs="*", choices=tables, default=list(tables))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in ["pretraining"] if arguments.quick else arguments.tables:
        with tempfile.TemporaryDirectory() as folder:
            table = tables[name](Path(folder))
        reports.publish(reports.output_folder(arguments), f"own-machines-{name}", table)


if __name__ == "__main__":
    main()
