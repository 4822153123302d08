"""A simulator of quality: many agents of the shared model in one process, beside DDP.

It runs the real owners and replicas, the real inner steps and the real compressor. Without clipping
it gives the bits of real processes. It clips by the true norm of the mean gradient, where real
agents have an estimate.
"""

import copy
import time
from dataclasses import replace

import torch

from actc_torch import make_compressor
from actc_torch.inner.optimizer import InnerOptimizer, suited_options
from actc_torch.inner.traits import find_traits
from actc_torch.optim.tuning.chooser import allowed_bytes
from actc_torch.optim.wrapping import choose
from actc_torch.options import TUNABLE, Options
from actc_torch.parameters.layout import Layout
from actc_torch.parameters.naming import in_order
from actc_torch.parameters.trainable import parameters_of
from actc_torch.shared_model.costs import CycleModel
from actc_torch.shared_model.owner import Lease
from actc_torch.shared_model.plan import Ownership, Plan
from actc_torch.shared_model.short_steps import ShortSteps, kinds_under
from actc_torch.shared_model.weights import HostCopy, copy_all
from actc_torch.transport.base import GLOO_ENVELOPE
from actc_torch.transport.memory import MemoryNetwork

from . import reports
from .budgets.cases import GPT, SMALL_GPT
from .in_memory import CommonAgent
from .tasks import Text


class Simulation:
    """Equal models, each with its optimizer. `options` are `bit_budget`, or those of a cycle."""

    def __init__(self, models, optimizers, seed=0, bit_budget=None, **options):
        self.network, self.models, count = MemoryNetwork(), models, len(models)
        suited = suited_options(find_traits(optimizers[0]).values())
        like_wrap = Options(**suited | {"calibrate": False}, scale_by_usage=True)
        self.inners, self.agents, members = [], [], list(range(count))
        for rank, (model, optimizer) in enumerate(zip(models, optimizers, strict=True)):
            inner = InnerOptimizer(optimizer, like_wrap, model)
            layout = Layout(in_order(parameters_of(optimizer), model))
            kinds = kinds_under(inner, layout.tensors, model)
            if bit_budget and not rank:
                cycles = CycleModel(Options(), TUNABLE, kinds, members, count, (), GLOO_ENVELOPE)
                options = cycles.within(allowed_bytes(bit_budget, layout.size)).choice
            self.options = given = Options(**choose(count, options))
            compressor = make_compressor(given.compressor)
            plan = Plan(
                Ownership(kinds, compressor, count, members), given.cycle, given.parts, given.delay
            )
            inner.correction = steps = ShortSteps(inner, layout.tensors, kinds, count, plan.cycle)
            lease = Lease(plan, [1 / count] * count, plan.usual_zeta(compressor), seed)
            parts = rank, layout, self.network, HostCopy.of_parameters(layout), compressor
            self.inners.append(inner), self.agents.append(self.make_agent(parts, lease, steps))

    def make_agent(self, parts, lease, short_steps):
        (agent := CommonAgent(*parts)).take_lease(lease, 1, short_steps)
        return agent

    def step(self):
        """Once every model has its gradients."""
        for inner, agent in zip(self.inners, self.agents, strict=True):
            with inner.around_step(None):
                inner.optimizer.step()
            agent.begin_round()
        while not all([agent.finish_round() for agent in self.agents]):  # noqa: C419
            self.network.run()

    def shared_model(self):
        """A copy of the first model that holds it."""
        agent, model = self.agents[0], copy.deepcopy(self.models[0])
        trained = in_order([p for p in model.parameters() if p.requires_grad], model)
        copy_all(Layout(trained).views, agent.replica.shared.tensors)
        return model


def train(workload, agents, **options):
    """The validation loss, and the options. One agent without options is DDP."""
    tasks = [Text(workload, rank, agents) for rank in range(agents)]
    models, optimizers = [task.model for task in tasks], [task.optimizers()[0] for task in tasks]
    job = Simulation(models, optimizers, workload.seed, **options) if options else optimizers[0]
    for step in range(workload.steps):
        for task, optimizer in zip(tasks, optimizers, strict=True):
            optimizer.zero_grad()
            task.loss(task.model, step).backward()
            for group in optimizer.param_groups:
                group["lr"] = workload.lr * task.schedule(step)
        grads = [[p.grad for p in model.parameters()] for model in models]
        norm = torch.nn.utils.get_total_norm(
            [sum(each) / agents for each in zip(*grads, strict=True)]
        )
        for model in models:
            torch.nn.utils.clip_grads_with_norm_(model.parameters(), Text.max_norm, norm)
        job.step()
    model = job.shared_model() if options else models[0]
    with torch.no_grad():
        return model.loss(tasks[0].validation()).item(), getattr(job, "options", None)


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--agents", type=int, nargs="+", default=[4], help="divisors of windows")
    parser.add_argument("--windows", type=int, default=GPT.windows, help="of all agents in a step")
    parser.add_argument("--lr", type=float, help="by default, DDP's best for 32 windows")
    parser.add_argument("--bits", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--small", action="store_true", help="the small GPT, and not the main one")
    arguments, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    rate = arguments.lr or (0.01 if arguments.small else 0.005)
    given = {"seed": arguments.seed, "windows": arguments.windows, "lr": rate}
    workload = replace(SMALL_GPT if arguments.small else GPT, **given)
    workload = replace(SMALL_GPT, steps=40) if arguments.quick else workload
    ddp = train(workload, 1)[0]
    for agents in arguments.agents:
        start = time.process_time()
        loss, options = train(workload, agents, bit_budget=arguments.bits)
        seconds = f"{time.process_time() - start:.0f}"
        rows.append(
            [agents, options.cycle, f"{ddp:.4f}", f"{loss:.4f}", f"{loss / ddp - 1:+.2%}", seconds]
        )
    header = ["agents", "cycle", "DDP's loss", "the shared model's", "gap", "processor time, s"]
    reports.publish(reports.output_folder(arguments), "simulator", reports.table(header, rows))


if __name__ == "__main__":
    main()
