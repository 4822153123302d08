"""Reproduce the paper's figures."""

import time

from .. import reports
from . import baselines, compression, extensions, unidentifiable
from .setting import Effort

FIGURES = {
    "figure-1": compression.bit_rates,
    "figure-2": compression.excess_error,
    "figure-3": compression.single_agents,
    "figure-4": compression.equal_products,
    "figure-5": unidentifiable.metropolis,
    "figure-6": unidentifiable.hastings,
    "figure-7": unidentifiable.paths,
    "figure-8": baselines.comparison,
    "tracking": extensions.tracking,
    "bit-budget": extensions.bit_budget,
}

parser = reports.parser_for(__doc__)
parser.add_argument("--only", nargs="+", choices=FIGURES, default=list(FIGURES))
arguments = parser.parse_args()
start = time.perf_counter()
for name in arguments.only:
    print(f"{name}, at {time.perf_counter() - start:.0f} s", flush=True)
    finding = FIGURES[name](Effort(arguments.quick))
    text = reports.table(finding.header, finding.rows)
    reports.publish(reports.output_folder(arguments), name, text, finding.figure)
print(f"Done in {time.perf_counter() - start:.0f} s.")
