"""Kill and restart agents at random while they train, and compare with a run without faults."""

import json
import os
import random
import statistics
import tempfile
import time
from pathlib import Path

import torch.distributed as dist

from actc_torch.training.config import TrainConfig
from actc_torch.training.trainer import Trainer

from . import reports
from .processes import fast_starts

AGENTS, TIMEOUT = 4, 2.0
HANG_SECONDS = 60
QUIET_END = 0.9  # of the run; after it nobody is killed


class PacedTrainer(Trainer):
    """The ordinary trainer. It shows its progress, and idles when it gets ahead of the killer."""

    def _step(self):
        if self.optimizer.steps > self.allowed.value:
            time.sleep(0.1)
        loss = super()._step()
        whole = len(self.optimizer.members) == AGENTS
        self.board[self.optimizer.rank] = self.optimizer.steps if whole else -self.optimizer.steps
        return loss


def agent(rank, port, config, board, allowed):
    os.environ.update(ACTC_STORE=f"127.0.0.1:{port}", ACTC_AGENT=str(rank), ACTC_AGENTS=str(AGENTS))
    with (config.out / f"agent-{rank}.log").open("a") as log:
        os.dup2(log.fileno(), 2)
    trainer = PacedTrainer(config)
    trainer.board, trainer.allowed = board, allowed
    (config.out / f"accuracy-{rank}").write_text(json.dumps(trainer.run().accuracy))


class Cluster:
    def __init__(self, config):
        self.context = fast_starts()
        self.store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        self.config, self.processes = config, {}
        self.board = self.context.RawArray("q", AGENTS)  # a lock would die with its holder
        self.allowed = self.context.RawValue("q", config.steps)

    def start(self, rank):
        self.board[rank] = 0
        arguments = rank, self.store.port, self.config, self.board, self.allowed
        self.processes[rank] = self.context.Process(target=agent, args=arguments)
        self.processes[rank].start()

    def kill(self, rank):
        self.processes[rank].kill()
        self.processes[rank].join()

    def wait_until(self, condition):
        """The seconds that it took. No progress for HANG_SECONDS is a hang."""
        start = changed = time.monotonic()
        seen = list(self.board)
        while not condition():
            if list(self.board) != seen:
                seen, changed = list(self.board), time.monotonic()
            crashed = any((process.exitcode or 0) > 0 for process in self.processes.values())
            if crashed or time.monotonic() - changed > HANG_SECONDS:
                logs = [path.read_text()[-1500:] for path in sorted(self.config.out.glob("*.log"))]
                raise RuntimeError("An agent crashed or the run hangs.\n" + "\n-----\n".join(logs))
            time.sleep(0.005)
        return time.monotonic() - start


def strike(cluster, generator):
    """Kill one agent, and restart it either at once or when the others have gone on without it."""
    time.sleep(generator.uniform(0, 0.1))
    victim, board, pause = generator.randrange(AGENTS), cluster.board, None
    cluster.kill(victim)
    if generator.random() < 0.5:
        others = [rank for rank in range(AGENTS) if rank != victim]
        pause = cluster.wait_until(lambda: all(board[rank] < 0 for rank in others))
    cluster.start(victim)
    cluster.wait_until(lambda: min(board) > 0)
    return pause


def run(steps, kills, seed):
    generator, pauses = random.Random(seed), []
    with tempfile.TemporaryDirectory() as folder:
        options = {"on_failure": "continue", "timeout": TIMEOUT}
        config = TrainConfig(
            "fashion-mnist", steps=steps, out=Path(folder), resume=True, actc=options
        )
        config.checkpoint_every = 50
        cluster = Cluster(config)
        try:
            for rank in range(AGENTS):
                cluster.start(rank)
            for kill in range(kills):
                due = cluster.allowed.value = int(QUIET_END * steps * (kill + 1) / (kills + 1))
                cluster.wait_until(lambda due=due: min(cluster.board) >= due)
                pauses.append(strike(cluster, generator))
            cluster.allowed.value = steps
            cluster.wait_until(lambda: all(p.exitcode == 0 for p in cluster.processes.values()))
        finally:
            for rank in cluster.processes:
                cluster.kill(rank)
        accuracy = 100 * json.loads((config.out / "accuracy-0").read_text())
    return accuracy, [pause for pause in pauses if pause is not None]


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    steps, kills = (400, 4) if arguments.quick else (4000, 60)
    calm, _ = run(steps, 0, 0)
    stormy, pauses = run(steps, kills, 0)
    rows = [[0, f"{calm:.2f}", ""]]
    rows.append([kills, f"{stormy:.2f}", f"{statistics.median(pauses):.1f}, {max(pauses):.1f}"])
    header = ["kills and rejoins", "accuracy", "seconds until the survivors train: median, longest"]
    reports.publish(reports.output_folder(arguments), "chaos", reports.table(header, rows))
    if stormy < calm - 1:
        raise SystemExit("The faults cost more than a point of accuracy.")


if __name__ == "__main__":
    main()
