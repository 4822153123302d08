"""Whole trainings of the built-in GPT, beside one process that takes DDP's steps.

The text is the Python source of the installed torch, which every machine has.
"""

import functools
import itertools
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch.training import gpt
from actc_torch.training.corpus import Corpus

from .. import reports
from ..processes import run_agents
from ..runs import Runs

LIMIT = 540  # seconds, for a launch
_TUNING_SEED, _VALIDATION = 100, 256  # the second in windows


class Job(NamedTuple):
    model: str
    steps: int
    windows: int  # of all agents in a step
    rate: float
    bits: float = 0.1
    seed: int = 0
    dtype: str = "float32"
    pace: str = "common"


SMALL = Job("gpt:small", 400, 16, 0.003, bits=0.5)
LARGE = Job("gpt:512,10,8,256", 2000, 32, 0.001)  # 32M parameters, and 16M bytes of text
QUICK = Job("gpt:32,1,2,16", 40, 8, 0.01, bits=2)


def mixed_precision(device):
    return torch.autocast(device, torch.bfloat16, enabled=device == "cuda")


@functools.cache
def _source():
    folder = tempfile.TemporaryDirectory()  # it lasts while it is cached
    files = sorted(Path(torch.__file__).parent.rglob("*.py"))
    (text := Path(folder.name, "torch.txt")).write_bytes(b"\n".join(map(Path.read_bytes, files)))
    return str(text), folder


def train(job, text, device, rank=0, agents=1):
    """The validation loss, a checksum of the shared model, and the seconds."""
    torch.manual_seed(job.seed)
    model = gpt.GPT(gpt.parse_size(job.model)).to(device, getattr(torch, job.dtype))
    corpus, share = Corpus(Path(text), model.size.context), job.windows // agents
    inner = torch.optim.AdamW(gpt.decay_groups(model), job.rate, gpt.BETAS, weight_decay=0.1)
    optimizer = actc.wrap(inner, model, bit_budget=job.bits, pace=job.pace, seed=job.seed)
    start = time.perf_counter()
    for step in optimizer.batches(itertools.count(), job.steps):
        windows = corpus.batch((step * agents + rank) * share, share, job.seed)
        with mixed_precision(device):
            model.loss(windows.to(device)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), gpt.MAX_GRADIENT_NORM)
        factor = gpt.warm_up_and_decay(min(optimizer.steps, job.steps - 1), job.steps)
        for group in optimizer.param_groups:
            group["lr"] = job.rate * factor
        optimizer.step()
        optimizer.zero_grad()
    with optimizer.shared_model(model), torch.no_grad(), mixed_precision(device):
        loss = model.loss(corpus.validation(_VALIDATION).to(device)).item()
        checksum = sum(float(each.double().sum()) for each in model.parameters())
    optimizer.close()
    return loss, checksum, time.perf_counter() - start


def agent(rank, jobs, text, device):
    dist.init_process_group("gloo")
    return [train(Job(*job), text, device, rank, dist.get_world_size()) for job in jobs]


def alone(job, arguments):
    return train(job, _source()[0], arguments.device)


def together(jobs, agents, arguments):
    """Each job's loss and seconds."""
    found = run_agents(agent, agents, jobs, _source()[0], arguments.device, seconds=LIMIT)
    for job, results in zip(jobs, zip(*found, strict=True), strict=True):
        if len({checksum for _, checksum, _ in results}) > 1:
            raise SystemExit(f"{agents} agents ended {job} with different shared models.")
    return [(loss, seconds) for loss, _, seconds in found[0]]


def _compared(theirs, own):
    return [f"{theirs:.3f}", f"{own:.3f}", f"**{own / theirs - 1:+.1%}**"]


def check(arguments):
    base, rows = QUICK if arguments.quick else SMALL, []
    jobs = [base, base._replace(dtype="bfloat16"), base._replace(pace="own")]
    theirs = {job.dtype: alone(job, arguments)[0] for job in jobs if job.pace == "common"}
    for agents in (2,) if arguments.quick else (2, 4):
        for job, (own, _) in zip(jobs, together(jobs, agents, arguments), strict=True):
            losses = _compared(theirs[job.dtype], own)
            rows.append([arguments.hardware, agents, job.dtype, job.pace, *losses])
    header = ["device", "agents", "weights", "pace", "DDP", "`wrap`", "gap"]
    reports.publish(reports.output_folder(arguments), "gpu-check", reports.table(header, rows))


def tune_ddp(arguments):
    """The job at the best of three rates, and DDP's loss and seconds. The runs are kept."""
    runs, job = Runs(arguments, "gpu-pretraining"), QUICK if arguments.quick else LARGE

    def ddp(job):
        key = f"{arguments.hardware}, torch {torch.__version__}, {job}"
        return runs.result(key, lambda: alone(job, arguments))

    rates = [job.rate * factor for factor in (0.5, 1, 2)]
    rate = min(rates, key=lambda each: ddp(job._replace(rate=each, seed=_TUNING_SEED))[0])
    loss, _, seconds = ddp(job := job._replace(rate=rate))
    return job, loss, seconds


def pretrain(arguments):
    job, theirs, their_seconds = tune_ddp(arguments)
    ((own, seconds),) = together([job], 2 if arguments.quick else 4, arguments)
    row = [arguments.hardware, job.rate, *_compared(theirs, own)]
    header = ["device", "rate", "DDP", "`wrap`", "gap", "one process, s", "the agents, s"]
    table = reports.table(header, [[*row, f"{their_seconds:.0f}", f"{seconds:.0f}"]])
    reports.publish(reports.output_folder(arguments), "gpu-pretraining", table)
