"""Which runs the benchmark makes. DDP's rate is tuned on a seed of its own, and `wrap` gets it."""

from dataclasses import dataclass, replace

from actc_torch.training.gpt import is_gpt

from ..methods import WRAP
from ..quality.studies import DDP, TUNING_SEED, climb, doublings
from ..tasks import FixedBatch, Workload

SEEDS, STEPS, BUDGET = (0, 1), 3000, 0.1

GPT = FixedBatch("gpt:96,2,4,64", STEPS, optimizer="adamw", lr=0.01)
SMALL_GPT = replace(GPT, model="gpt", lr=0.02)
MLP = Workload("mlp", STEPS, lr=0.05)


@dataclass(frozen=True)
class Case:
    workload: Workload  # its rate is where DDP's search starts
    agents: int = 4
    budget: float = BUDGET

    @property
    def is_text(self):
        return is_gpt(self.workload.model)

    @property
    def ddp_agents(self):
        """A language model's step has the same windows on any number, and two are quickest."""
        return 2 if self.is_text else self.agents

    def rate(self, ledgers):
        def error(rate):
            score = self._ddp(ledgers, TUNING_SEED, rate).score
            return score if self.is_text else -score

        return climb(error, doublings(self.workload.lr), self.workload.lr)

    def _ddp(self, ledgers, seed, rate):
        # DDP cannot tell how a step's text was dealt out.
        workload = replace(self.workload, seed=seed, lr=rate, by_kind=False)
        return ledgers[self.ddp_agents].result(DDP, workload)

    def ddp(self, ledgers):
        return [self._ddp(ledgers, seed, self.rate(ledgers)) for seed in SEEDS]

    def ours(self, ledgers):
        workloads = (replace(self.workload, seed=seed, lr=self.rate(ledgers)) for seed in SEEDS)
        return [ledgers[self.agents].result(WRAP, w, bit_budget=self.budget) for w in workloads]


CASES = {
    "GPT, AdamW, IID": Case(GPT),
    "GPT, AdamW, by kind": Case(replace(GPT, by_kind=True)),
    "GPT, AdamW, 8 agents": Case(GPT, 8),
    "GPT, AdamW, 16 agents": Case(GPT, 16),
    "GPT, AdamW, 16 agents by kind": Case(replace(GPT, by_kind=True), 16),
    "GPT, Muon": Case(replace(GPT, optimizer="muon")),
    "MLP, Dirichlet 0.1": Case(replace(MLP, dirichlet=0.1)),
}
CASES |= {f"GPT, AdamW, {bits:g} bits": Case(GPT, budget=bits) for bits in (0.025, 0.4)}
QUICK_CASES = {"MLP, IID": Case(replace(MLP, model="mlp:64", steps=60), budget=0.5)}
