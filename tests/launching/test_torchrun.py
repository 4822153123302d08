"""Plain torchrun works on two hosts whose names resolve to loopback."""

import sys

from tests.commands import output_of
from tests.needs import needs_namespaces

OWN_GROUP = """
import sys, torch, torch.distributed as dist
import actc_torch as actc
# Unbuffered, a line is two writes, and the warning about the stranger could come between them.
sys.stdout.reconfigure(line_buffering=True, write_through=False)
dist.init_process_group("gloo")
w = torch.full((3,), float(dist.get_rank()))
actc.ACTCCommunicator([w], init="local")
dist.all_reduce(w)
print("sum", w[0].item())

# The job has made a key, so its agents can still dial each other, and nobody else can.
from actc_torch.transport.control import SecretError
from actc_torch.transport.gloo.endpoint import GlooEndpoint
communicator = actc.ACTCCommunicator([w], init="local")
membership, other = communicator._coordinator.membership, 1 - dist.get_rank()
list(membership.request(other, {"asks": "nothing"}, 60))
try:
    address = membership._addresses_in(membership._heartbeat.roster)[other]
    list(GlooEndpoint(2, 60).request(address, None, 60))
except SecretError:
    print("closed")
dist.barrier()
try:
    actc.ACTCCommunicator([w], on_failure="continue")
except ValueError as error:
    print(error)
dist.barrier()
dist.destroy_process_group()
"""


@needs_namespaces
def test_plain_torchrun_needs_no_variable_even_for_the_scripts_own_group(two_hosts, tmp_path):
    """Importing the package does it, so the agents' interpreters are fresh."""
    (script := tmp_path / "own_group.py").write_text(OWN_GROUP)
    torchrun = f"torchrun --nnodes 2 --master-addr {two_hosts.hosts[0].address} --node-rank"
    agent = f"--no-python {sys.executable} {script}"
    for process in [two_hosts(rank, f"{torchrun} {rank} {agent}") for rank in range(2)]:
        assert "sum 1.0\n" in (output := output_of(process))
        assert "closed\n" in output and "This agent has no secret" in output
