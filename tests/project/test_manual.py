"""The manual's links lead somewhere, and its commands and snippets run as they are written."""

import functools
import os
import re
import shlex
import shutil
from typing import NamedTuple

import pytest
import torch

from actc_torch.optim.agent.status import Stats
from actc_torch.optim.wrapping import OVERHEAD
from actc_torch.options import DECLARATIONS, Options
from experiments.processes import ROOT
from tests.commands import output_of, run, started, warm
from tests.harness import launch
from tests.integrations.runs import IMPORTED
from tests.launching.joining import line_to_paste
from tests.needs import needs_linux
from tests.training.files import TEXT, saved, write_images
from tests.training.finetuning.models import save_tiny_model
from tests.training.tables import SAVED_TEXTS, TEXTS, delimited

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(r"(<!-- not run: .+? -->\n)?^```(\w*)\n(?s:(.*?))^```", re.M)
#: What keeps each command short. These flags come last, so they override the manual's.
BRIEFLY = {
    "--tokens": "--tokens 2k --eval-every 4",
    "train": "--steps 4 --eval-every 4",
    "simulate": "--iterations 20 --runs 1",
}


class Block(NamedTuple):
    page: str
    language: str
    text: str


BLOCKS = [
    Block(page.name, language, text)
    for page in PAGES
    for excuse, language, text in _BLOCK.findall(page.read_text())
    if not excuse
]


@functools.cache
def anchors(page):
    titles = re.findall(r"^#+ (.*)", _BLOCK.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_to_a_file_and_a_heading_and_no_file_is_an_orphan():
    broken, reached = [], set()
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            reached.add(target := (page.parent / path).resolve() if path else page)
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
    assert {*ROOT.glob("docs/**/*.md"), *ROOT.glob("docs/**/*.png")} <= reached


def test_every_block_says_its_language_and_every_named_file_exists():
    assert [block for block in BLOCKS if not block.language] == []
    text = "".join(page.read_text() for page in PAGES)
    named = set(re.findall(r"`((?:actc_torch|tests|experiments|launch)/[\w/.]+)`", text))
    named |= {f"experiments/{name}*" for name in re.findall(r"-m experiments\.(\w+)", text)}
    assert (
        len(named) > 30 and [name for name in named if not any(ROOT.glob(name.rstrip("/")))] == []
    )


def reference_table(header):
    """The rows of the reference page's tables with that first column, as lists of cells."""
    tables = (ROOT / "docs/reference.md").read_text().split(f"\n| {header} |")[1:]
    rows = (row for text in tables for row in text.split("\n\n")[0].splitlines()[2:])
    return [row.strip("| ").split(" | ") for row in rows]


def test_the_reference_has_every_option_once_with_its_default_and_every_statistic():
    rows = reference_table("option") + reference_table("argument")
    expected = {name: f"`{getattr(Options, name)!r}`".replace("'", '"') for name in DECLARATIONS}
    expected |= {"model": "`None`", "tuned": "those not given", "overhead": f"`{OVERHEAD}`"}
    assert sorted((name.strip("`"), default) for name, default, *_ in rows) == sorted(
        expected.items()
    )
    keys = re.findall(r"\w+", " ".join(row[0] for row in reference_table("key")))
    assert sorted(keys) == sorted(Stats.__annotations__)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the manual names. A folder of the hub's name stands in for that model."""
    folder = tmp_path_factory.mktemp("manual")
    save_tiny_model(folder / "distilbert/distilgpt2")
    saved(folder, SAVED_TEXTS["plain.jsonl"], "notes.jsonl")
    saved(folder, delimited([{"title": "a", "review": t} for t in TEXTS]).encode(), "reviews.csv")
    saved(folder, TEXT.encode(), "bible.txt")
    saved(folder, next(b.text for b in BLOCKS if b.language == "csv").encode(), "offices.csv")
    write_images(folder / "photos", {"red": 10, "blue": 10})
    shutil.copytree(ROOT / "examples", folder / "examples")
    saved(folder, b"import actc_torch, torch.distributed as d\nd.init_process_group()", "train.py")
    return folder


def commands_in(block):
    for line in block.text.replace("\\\n", " ").splitlines():
        if block.language == "sh" or line.startswith("$ "):
            words = shlex.split(line.removeprefix("$ "), comments=True)
            yield words + next((BRIEFLY[w].split() for w in BRIEFLY if w in words), [])


@pytest.fixture(scope="module")
def outputs(folder):
    """What each block's commands print. Later blocks read what earlier ones wrote."""
    env = warm(*IMPORTED) | {"XDG_CACHE_HOME": str(folder / "cache")}

    @functools.cache
    def output(*words):
        if "--hosts" in words:
            words = [*words[:2], "--address", "127.0.0.1", "--port", 0, *words[2:]]
            with started(words, env, cwd=folder) as first:
                run(*shlex.split(line_to_paste(first)), env=env, cwd=folder)
                return output_of(first)
        if "train" in words and not {"--agents", "--model", "torchrun"} & set(words):
            words = [*words, "--agents", 1]
        return run(*words, env=env, cwd=folder).stdout

    blocks = [block for block in BLOCKS if block.language in ("sh", "console")]
    return {block: "".join(output(*words) for words in commands_in(block)) for block in blocks}


@needs_linux
def test_the_commands_run_and_print_what_the_manual_shows(outputs):
    assert len(outputs) > 15
    for block, output in outputs.items():
        if block.language == "console":
            assert output == block.text.partition("\n")[2]


def given_names(folder):
    """What the snippets take for granted, as a reader's script would have it."""
    import transformers
    from torch.utils.data import DataLoader, TensorDataset

    import actc_torch as actc

    torch.manual_seed(0)
    model, (x, y) = torch.nn.Linear(4, 2), (torch.randn(8, 4), torch.randn(8, 2))
    optimizer = actc.wrap(torch.optim.SGD(model.parameters(), lr=0.1), model)
    muon, adamw = torch.optim.Muon([model.weight]), torch.optim.AdamW([model.bias])
    names = {
        "inner": torch.optim.AdamW(model.parameters()),
        "loader": DataLoader(dataset := TensorDataset(x, y), 4),
        "loss_fn": torch.nn.functional.mse_loss,
        "scheduler": torch.optim.lr_scheduler.StepLR(optimizer, 1),
        "muon_schedule": torch.optim.lr_scheduler.StepLR(muon, 1),
        "adamw_schedule": torch.optim.lr_scheduler.StepLR(adamw, 1),
        "evaluate": lambda model: model(x),
        "prune": lambda model: model.weight.data[0].zero_(),
        "language_model": transformers.AutoModelForCausalLM.from_pretrained(
            "distilbert/distilgpt2"
        ),
        "arguments": transformers.TrainingArguments(folder, max_steps=1, use_cpu=True),
        "texts": [{"input_ids": [1, 2], "labels": [1, 2]}] * 2,
    }
    modules = {name: __import__(name) for name in ("torch", "networkx", "schedulefree")}
    return modules | {"epochs": 1, "total_steps": 2} | locals() | names


def run_snippets(rank, folder):
    os.chdir(folder)
    blocks = [block for block in BLOCKS if block.language in ("python", "diff")]
    for index, (page, language, text) in enumerate(blocks):
        if language == "diff":
            text = "\n".join(line[1:] for line in text.splitlines() if not line.startswith("-"))
        shutil.rmtree("checkpoints", ignore_errors=True)
        exec(compile(text, f"{page}, snippet {index}", "exec"), given_names("trained"))
    return len(blocks)


@needs_linux
@pytest.mark.usefixtures("outputs")
def test_the_snippets_run(folder):
    assert launch(run_snippets, 1, folder)[0] > 15
