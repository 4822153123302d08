"""One part of the benchmark on a GPU. With --quick, it runs on the CPU."""

import torch

from .. import reports
from . import steps, trainings

PARTS = {
    "check": trainings.check,
    "steps": steps.measure,
    "ddp": trainings.tune_ddp,
    "pretraining": trainings.pretrain,
}


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    if not (arguments.quick or torch.cuda.is_available()):
        raise SystemExit("torch sees no CUDA GPU. Add --quick for a small run on the CPU.")
    arguments.device = "cpu" if arguments.quick else "cuda"
    arguments.hardware = "the CPU" if arguments.quick else torch.cuda.get_device_name()
    for name in arguments.parts:
        PARTS[name](arguments)


if __name__ == "__main__":
    main()
