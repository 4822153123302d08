"""Compare the working tree with an earlier commit: the same bits, and the time of a round.

Seeded runs of every recursion and correction must end with the same parameters and the same saved
state. Both versions run on this machine, because processors may round the kernels differently.
"""

import hashlib
import io
import itertools
import json
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import schedulefree
import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch.parameters import layout

from . import reports
from .processes import ROOT

LAST_RELEASE = "56c4265"
AGENTS, STEPS = 3, 24
SHAPES = [(150, 90), (7,), (60, 70)]  # two chunks, at the chunk size that `record` sets
DIRECTED = [[0.5, 0, 0.2], [0.5, 0.6, 0], [0, 0.4, 0.8]]

RESIDUAL = {"error_feedback": True, "feedback_form": "residual"}
DRIFT = {"drift_correction": True, "beta": 0.05}
RECURSIONS = {
    "actc": {},
    "choco": {"error_feedback": True},
    "fresh": {"error_feedback": True, "feedback_form": "fresh"},
    "residual": RESIDUAL,
}
SCHEDULES = {
    "prompt": {},
    "overlap": {"overlap": True, "init": "local"},
    "drift": DRIFT | {"local_steps": 3},
    "directed": DRIFT | {"matrix": DIRECTED, "objective": "uniform", "zeta": 0.3, "overlap": True},
}
STAGGERED = {
    "parts": {"parts": 3, "init": "local"},
    "delay": {"delay": 2},
    "parts, delay, local steps": {"parts": 2, "delay": 1, "local_steps": 2},
}
#: Between them they reach both backends of the CPU, and the staging of half precision.
STORAGE = {
    "float32": {"specs": ["eden:1"] * 3},
    "unequal": {"specs": ["qsgd:4", "eden:0.5", "none"]},
    "float64": {"specs": ["qsgd:4"] * 3, "dtypes": ["float64"] * 3},
    "bfloat16": {"specs": ["eden:2"] * 3, "dtypes": ["float32", "bfloat16", "float16"]},
    "unfused": {"specs": ["qsgd:5", "randk:0.5", "eden:2"], "fused": False},
    "unfused bfloat16": {"specs": ["qsgd:8"] * 3, "fused": False, "dtypes": ["bfloat16"] * 3},
}
OPTIMIZERS = {
    "SGD": lambda tensors: torch.optim.SGD(tensors, lr=0.05, momentum=0.5),
    "AdamW": lambda tensors: torch.optim.AdamW(tensors, lr=0.02),
    "Rprop": lambda tensors: torch.optim.Rprop(tensors, lr=0.01),
    "schedule-free": lambda tensors: schedulefree.SGDScheduleFree(tensors, lr=0.05),
}
CORRECTIONS = {
    "calibration": {"inner": "AdamW", "calibrate": True},
    "shared moment": {"inner": "AdamW", "mix_moments": True},
    "both": {"inner": "AdamW", "calibrate": True, "mix_moments": True},
    "tracking": {"inner": "Rprop", "track_gradients": True},
    "copies": {"inner": "schedule-free", "move_copies": True},
}
CORRECTED = {
    "residual": RESIDUAL,
    "staggered": RESIDUAL | STAGGERED["parts, delay, local steps"],
    "fresh, directed": RECURSIONS["fresh"] | SCHEDULES["directed"],
}


def crossed(*tables):
    rows = itertools.product(*(table.items() for table in tables))
    return {
        "; ".join(name for name, _ in row): {k: v for _, part in row for k, v in part.items()}
        for row in rows
    }


CASES = (
    crossed(RECURSIONS, SCHEDULES, STORAGE)
    | crossed({"staggered": RESIDUAL}, STAGGERED, STORAGE)
    | crossed(CORRECTIONS, CORRECTED, {name: STORAGE[name] for name in ("float32", "unfused")})
    | crossed(RECURSIONS, {"recentred": DRIFT | {"steps": 520}}, {"float32": STORAGE["float32"]})
    | {"the paper's quantizer": {"specs": ["qsgd-l2:8"] * 3}}
)


def run_case(rank, specs, dtypes=("float32",) * 3, inner="SGD", steps=STEPS, **options):
    """A checksum of all that the run shows, through an average, a resync and uneven ends."""
    generator, checksum = torch.Generator().manual_seed(rank), hashlib.sha256()

    def noise(shape):
        return torch.randn(shape, generator=generator)

    def show(values):
        for each in values:
            checksum.update(each.detach().reshape(-1).view(torch.uint8).numpy().tobytes())

    pairs = zip(SHAPES, dtypes, strict=True)
    tensors = [noise(shape).to(getattr(torch, dtype)).requires_grad_() for shape, dtype in pairs]
    targets = [noise(shape) for shape in SHAPES]
    is_fused, matrix = options.pop("fused", True), options.pop("matrix", None)
    compressors = [actc.make_compressor(spec, fused=is_fused) for spec in specs]
    topology = actc.Topology(matrix) if matrix else "complete"
    optimizer = actc.ACTCOptimizer(OPTIMIZERS[inner](tensors), topology, compressors, **options)
    if inner == "schedule-free":
        optimizer.train()
    for step in range(steps + 2 * rank):
        for tensor, target in zip(tensors, targets, strict=True):
            tensor.grad = (tensor.detach() - target + 0.1 * noise(tensor.shape)).to(tensor.dtype)
        optimizer.step()
        if step == 5:
            with optimizer.averaged():
                show(tensors)
        elif step == 11:
            optimizer.resync()
        elif step == steps - 2:
            state = optimizer.state_dict()["actc"]
            show([*tensors, *filter(len, [*state["buffers"], *state["in_flight"]])])
            checksum.update(f"{state['fingerprint']} {state['zeta']} {state['beta']}".encode())
    optimizer.join()
    show(tensors)
    checksum.update(str(optimizer.stats()["bytes_sent"]).encode())
    optimizer.close()
    return checksum.hexdigest()[:16]


def record(rank, names):
    warnings.simplefilter("ignore")
    layout.CHUNK = 16384
    return {name: run_case(rank, **CASES[name]) for name in names}


def time_steps(rank, sizes, repeats):
    """Median seconds of this thread in a step of `wrap`, less the inner optimizer's."""
    dist.init_process_group("gloo")
    results = {}
    for size, inner in itertools.product(sizes, ("SGD", "AdamW")):
        model = torch.nn.ParameterList([torch.ones(size // 20) for _ in range(20)])
        for tensor in model:
            tensor.grad = torch.randn_like(tensor)
        plain = OPTIMIZERS[inner](model.parameters())
        optimizer = actc.wrap(OPTIMIZERS[inner](model.parameters()), model, tuned=())
        seconds = []
        for _ in range(repeats if size < 10**6 else repeats // 10):
            start = time.thread_time()
            optimizer.step()
            seconds.append(time.thread_time() - start)
        optimizer.close()
        inner_seconds = []
        for _ in range(10):
            start = time.thread_time()
            plain.step()
            inner_seconds.append(time.thread_time() - start)
        added = statistics.median(seconds[2:]) - statistics.median(inner_seconds)
        results[f"{inner}, {size:,} parameters"] = added
    return results


def in_tree(tree, function, agents, *arguments):
    """Run this file's `function` on the package that lies in `tree`."""
    code = (
        "import json, sys; from experiments import processes, regression; "
        f"job = regression.{function.__name__}; "
        "print(json.dumps(processes.run_agents(job, *json.loads(sys.argv[1]))))"
    )
    command = [sys.executable, "-c", code, json.dumps([agents, *arguments])]
    done = subprocess.run(command, cwd=tree, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"The run in {tree} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def check_out(commit, folder):
    """That commit's package, beside today's experiments."""
    archive = subprocess.check_output(["git", "archive", commit, "actc_torch"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    shutil.copytree(ROOT / "experiments", folder / "experiments")
    return folder


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--commit", default=LAST_RELEASE, help=f"(default {LAST_RELEASE})")
    arguments = parser.parse_args()
    names = list(CASES)[:: 20 if arguments.quick else 1]
    sizes, launches = ([20_000], 1) if arguments.quick else ([20_000, 4_000_000], 5)
    with tempfile.TemporaryDirectory() as folder:
        trees = check_out(arguments.commit, Path(folder)), ROOT
        old, new = (in_tree(tree, record, AGENTS, names) for tree in trees)
        # In alternation, so that a slow spell of the machine meets both.
        times = [
            [in_tree(tree, time_steps, 2, sizes, 400)[0] for tree in trees] for _ in range(launches)
        ]
    rows = []
    for case in times[0][0]:
        before, after = (statistics.median(pair[k][case] for pair in times) for k in (0, 1))
        rows.append([case, f"{1e3 * before:.2f}", f"{1e3 * after:.2f}", f"{after / before:.2f}"])
    print(
        reports.table(["a step of wrap adds", f"{arguments.commit}, ms", "now, ms", "ratio"], rows)
    )
    differing = [name for name in names if [a[name] for a in old] != [a[name] for a in new]]
    print(f"{len(names) - len(differing)} of {len(names)} seeded runs have the same bits.")
    if differing:
        sys.exit("These differ:\n" + "\n".join(differing))


if __name__ == "__main__":
    main()
