"""Quality at 0.1 bits on larger tasks: two fine-tunes, and a pretraining. Needs root."""

import json

from .. import namespaces, reports
from ..processes import run_agents
from ..quality.studies import TUNING_SEED, climb, doublings
from .cases import CASES, FINE_TUNE, QUICK_CASES, write_files
from .command import MBIT, run_command
from .loops import ALONE, AVERAGING, DDP, UNTRAINED, WRAP, run_method, time_ddp

RETURNING = "wrap, with a host that is killed and returns"


class Study:
    """One task's runs. Each is kept as it ends, so that an interrupted benchmark goes on."""

    def __init__(self, name, is_quick, path):
        self._name, self._is_quick, self._path = name, is_quick, path
        self._case = (QUICK_CASES if is_quick else CASES)[name]

    def _kept(self, key, make):
        key = [self._name, self._case.config.steps, *key]
        for line in self._path.read_text().splitlines():
            if (entry := json.loads(line))[0] == key:
                return entry[1]
        result = make()
        print(key, result, flush=True)
        with self._path.open("a") as file:
            print(json.dumps([key, result]), file=file)
        return result

    def _run(self, method, lr, seed=0):
        def make():
            job = self._name, self._is_quick, method, seed, lr
            results = run_agents(run_method, self._case.agents, *job, seconds=10**5)
            return max(results, key=lambda result: result["bytes"])

        return self._kept([method, lr, seed], make)

    def _best_rate(self):
        sign, start = 1 if self._case.is_text else -1, self._case.config.lr
        if self._is_quick:
            return start
        return climb(
            lambda lr: sign * self._run(DDP, lr, TUNING_SEED)["score"], doublings(start), start
        )

    def _time_ddp(self, lr):
        with namespaces.network(2) as hosts:
            return max(run_agents(time_ddp, 2, self._name, self._is_quick, lr, MBIT, hosts=hosts))

    def _results(self, lr):
        if self._name != FINE_TUNE:
            return {method: self._run(method, lr) for method in (DDP, WRAP)}
        results = {DDP: self._run(DDP, lr)}
        results[DDP]["seconds"] = self._kept(["DDP's time"], lambda: self._time_ddp(lr))
        # A quick run would end before the host is back.
        for method, kills in [(WRAP, False), (RETURNING, True)][: 2 - self._is_quick]:
            results[method] = self._kept(
                [method, lr, 0], lambda kills=kills: run_command(self._case.config, lr, kills)
            )
        return results | {method: self._run(method, lr) for method in (AVERAGING, ALONE, UNTRAINED)}

    def rows(self):
        results = self._results(lr := self._best_rate())
        ddp, steps = results[DDP], self._case.config.steps
        for method, result in results.items():
            score, sent = result["score"], result["bytes"]
            scores = [f"{score:.2%}", f"{100 * (score - ddp['score']):+.2f} points"]
            if self._case.is_text:
                scores = [f"{score:.3f}", f"{score / ddp['score'] - 1:+.2%}"]
            traffic = [f"{sent / 1e6:,.0f}", f"{8 * sent / ddp['parameters'] / steps:.3f}"]
            seconds = f"{result['seconds']:,.0f}" if "seconds" in result else ""
            yield [self._name, method, f"{lr:g}", *scores, *traffic, seconds]


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    folder = reports.output_folder(arguments)
    (path := folder / "large-tasks.jsonl").touch()
    if arguments.quick:
        path.write_text("")
    write_files()
    names = QUICK_CASES if arguments.quick else arguments.cases
    rows = [row for name in names for row in Study(name, arguments.quick, path).rows()]
    header = ["task", "method", "rate", "score", "gap", "MB sent", "bits", "seconds"]
    reports.publish(folder, "large-tasks", reports.table(header, rows))


if __name__ == "__main__":
    main()
