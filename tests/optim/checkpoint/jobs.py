"""A small training job that saves and resumes checkpoints."""

import random
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn

import actc_torch as actc
from tests.harness import flat, is_about_pace
from tests.problems import Lion, idle_until_agreed, untuned


class Job:
    """Its data and its dropout come from the global generators."""

    def __init__(self, rank, seed=0, auto=False, lion=False, **options):
        torch.manual_seed(seed)
        self.model = nn.Sequential(
            nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 1)
        )
        inner = (Lion if lion else torch.optim.AdamW)(self.model.parameters(), lr=0.01)
        if auto:
            self.optimizer = untuned(inner, self.model, timeout=30, **options)
        else:
            self.optimizer = actc.ACTCOptimizer(inner, timeout=30, **options)
        self.scheduler = torch.optim.lr_scheduler.MultiStepLR(self.optimizer, [4, 10])
        self.parts = self.model, self.optimizer, self.scheduler
        for seeder in (torch.manual_seed, np.random.seed, random.seed):
            seeder(100 * seed + rank)

    def train_to(self, step):
        while self.optimizer.steps < step:
            x = torch.randn(8, 6) + np.random.rand() + random.random()
            self.optimizer.zero_grad()
            (self.model(x)[:, 0] - x[:, 0]).square().mean().backward()
            self.optimizer.step()
            self.scheduler.step()
        return flat(self.model.state_dict().values())


def own(folder, rank):
    return Path(str(folder).replace("{rank}", str(rank)))


def save_some(rank, folder, options=None, steps=(3, 5, 7)):
    job = Job(rank, **options or {})
    for step in steps:
        job.train_to(step)
        actc.save_checkpoint(own(folder, rank), *job.parts, extra={"at": step}, keep=2)
    return job.train_to(14)


def resume(rank, folder, options=None, settles=False):
    job = Job(rank, seed=1, **options or {})
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        found = actc.load_checkpoint(own(folder, rank), *job.parts)
        end = job.train_to(found.step + 7 if found.step > 7 else 14)
    if settles:
        idle_until_agreed(job.optimizer, 1e-5, 80)
    notes = [str(w.message) for w in record if not is_about_pace(str(w.message))]
    return found, end, notes, flat(job.model)
