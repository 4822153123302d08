"""The time of a step of `wrap` with a model of real size, on a slow link.

The model has the shapes of a Transformer. Its gradients are fixed noise, and a sleep stands in for
the forward pass, the backward pass and the optimizer's arithmetic, as a GPU does for its host.
"""

import statistics
import time

import torch
import torch.distributed as dist
from torch import nn

import actc_torch as actc
from actc_torch.training import gpt

from . import namespaces, reports
from .processes import bytes_written, run_agents

AGENTS, MBIT, SLEEP = 4, 25, 0.25
SIZE, VOCABULARY = gpt.GPTSize(512, 8, 8, 512), 11_000
_STRIDE = 16


class EmulatedAdamW(torch.optim.AdamW):
    """After its first step it moves one row in `_STRIDE`, so that the host has little to do."""

    @torch.no_grad()
    def step(self, closure=None):
        tensors = [(p, group["lr"]) for group in self.param_groups for p in group["params"]]
        # `wrap` finds out what kind of optimizer this is on a copy that has tiny tensors.
        if len(self.state) < len(tensors) or max(len(p) for p, _ in tensors) < _STRIDE:
            return super().step(closure)
        for tensor, rate in tensors:
            state = self.state[tensor]
            rows = slice(int(state["step"].add_(1)) % _STRIDE, None, _STRIDE)
            tensor[rows].add_(state["exp_avg"][rows], alpha=-rate)
        return None


def agent(rank, size, vocabulary, settling, timed):
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    model = gpt.GPT(gpt.GPTSize(*size))
    model.embedding = nn.Embedding(vocabulary, model.size.width)
    torch.manual_seed(1 + rank)
    for tensor in model.parameters():
        tensor.grad = torch.randn_like(tensor)
    inner, marks = EmulatedAdamW(model.parameters(), 1e-4, fused=True), []
    # What is left of the sleep follows the inner step, and so comes before all that `wrap` adds.
    inner.register_step_post_hook(
        lambda *_: time.sleep(max(marks[-1] + SLEEP - time.perf_counter(), 0) if marks else 0)
    )
    namespaces.limit_uplink(MBIT)
    optimizer = actc.wrap(inner, model)
    for step in range(settling + timed):
        if step == settling:
            written, processor = bytes_written(), time.process_time()
        marks.append(time.perf_counter())
        optimizer.step()
    seconds, entries = (
        time.perf_counter() - marks[settling],
        sum(map(torch.numel, model.parameters())),
    )
    result = {
        "parameters": entries,
        "step": seconds / timed,
        "processor": (time.process_time() - processor) / timed,
        "bits": 8 * (bytes_written() - written) / timed / entries,
        **optimizer.stats(),
    }
    optimizer.close()
    return result


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    job = (list(vars(SIZE).values()), VOCABULARY, 20, 120)
    if arguments.quick:
        job = ([256, 2, 4, 64], 1000, 10, 10)
    with namespaces.network(AGENTS) as hosts:
        results = run_agents(agent, AGENTS, *job, hosts=hosts)
    first, step = results[0], statistics.fmean(each["step"] for each in results)
    row = [
        f"{first['parameters']:,}",
        ", ".join(f"{name} {first[name]}" for name in ("cycle", "parts", "delay")),
        f"{max(each['bits'] for each in results):.3f}",
        f"{1e3 * step:.0f}",
        f"**{step / SLEEP:.2f}**",
        f"{1e3 * statistics.fmean(each['processor'] for each in results):.0f}",
    ]
    header = ["parameters", "the tuner's choice", "bits", "step, ms", "over the sleep"]
    header.append("an agent's processor time, ms")
    reports.publish(reports.output_folder(arguments), "at-size", reports.table(header, [row]))


if __name__ == "__main__":
    main()
