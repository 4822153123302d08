"""`actc doctor` measures the links between two hosts, and explains a blocked one."""

import re
import shlex
import subprocess

from actc_torch.cli import main
from tests.commands import output_of
from tests.launching.joining import line_to_paste
from tests.needs import needs_namespaces


@needs_namespaces
def test_the_doctor_measures_each_direction_and_notices_a_firewall(two_hosts):
    second_host = two_hosts.hosts[1]
    shape = "tc qdisc add dev uplink root tbf rate 20mbit burst 4000 latency 500ms"
    subprocess.run(second_host.wrap(shape.split()), check=True)
    first = two_hosts(0, "actc doctor --hosts 2")
    line = line_to_paste(first)
    theirs, ours = output_of(two_hosts(1, line)), output_of(first)
    rate = re.search(r"^1 .* ms  ([\d.]+) Mbit/s", ours, re.M)[1]
    assert 12 < float(rate) < 21 and f"--link {rate}Mbit" in theirs
    assert main(shlex.split(re.search(r"actc (plan .*)", theirs)[1])) == 0

    # As if a firewall let through only the port at which the first host is joined.
    rules = ["route add prohibit default table 9", "rule add ipproto tcp dport 32768-60999 table 9"]
    first = two_hosts(0, "actc doctor --hosts 2 --engine gloo")
    line = line_to_paste(first)
    for rule in rules:
        subprocess.run(second_host.wrap(["ip", *rule.split()]), check=True)
    second = two_hosts(1, line)
    assert "From 1 " in output_of(second, 1) and "CANNOT CONNECT" in output_of(first, 1)
