"""The scripts in launch/, with stand-ins for Slurm and for `actc`."""

import os
import re
import subprocess

from tests.commands import (
    fresh,
    run,
    write_script,
)
from tests.harness import ROOT


def with_stand_ins(folder, command, **environment):
    """The lines that a script's commands would have been, and its exit code."""
    stand_ins = {
        "scontrol": '[ "$1" = show ] && printf "node1\\nnode2\\n" || echo "scontrol $*"',
        "srun": 'shift 2; for k in 0 1; do SLURM_NODEID=$k "$@"; done; exit "${STATUS:-0}"',
        "actc": 'echo "$@"; [ -z "${SHOW:-}" ] || printenv "$SHOW"',
    }
    for name, body in stand_ins.items():
        write_script(folder / name, body)
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "node[1-2]", "SLURM_JOB_NUM_NODES": "2"}
    job |= {"PATH": f"{folder}:{os.environ['PATH']}"} | environment
    done = subprocess.run(command, cwd=ROOT, env=job, capture_output=True, text=True)
    return done.stdout.splitlines(), done.returncode


def test_the_slurm_script_resumes_requeues_and_takes_an_address_and_gpus(tmp_path):
    def submit(*arguments, **environment):
        return with_stand_ins(tmp_path, ["launch/slurm.sh", *arguments], **environment)

    def folder_in(lines):
        return re.search(r"--out (\S+) --resume", lines[0])[1]

    lines, code = submit("--lr", "1")
    start = "launch --host 1 --join node1:20007 --hosts 2 --agents-per-host 1 train"
    assert lines[1:] == [f"{start} --out {folder_in(lines)} --resume --lr 1"] and code == 0
    assert folder_in(submit("--lr", "1", SLURM_JOB_ID="8")[0]) == folder_in(lines)
    assert folder_in(submit("--lr", "2")[0]) != folder_in(lines)
    assert submit(STATUS="143")[0][-1] == "scontrol requeue 7"
    lines, code = submit("my.py", "a", STATUS="1", FIRST_HOST="10.0.0.1", SLURM_GPUS_ON_NODE="4")
    assert lines[-1].endswith("10.0.0.1:20007 --hosts 2 --agents-per-host 4 my.py a") and code == 1


def test_the_slurm_script_gives_all_nodes_one_new_secret_and_none_as_an_argument(tmp_path):
    def secrets(**environment):
        lines, _ = with_stand_ins(tmp_path, ["launch/slurm.sh"], SHOW="ACTC_SECRET", **environment)
        assert lines[1] not in lines[0] and lines[3] == lines[1]
        return lines[1]

    assert re.fullmatch("[0-9a-f]{32}", made := secrets()) and secrets() != made
    assert secrets(ACTC_SECRET="ours") == "ours"


def test_the_multi_host_script_keeps_its_arguments(tmp_path):
    command = ["launch/multi_host.sh", "first", "4", "2", "--steps", "9"]
    (line,), _ = with_stand_ins(tmp_path, command, AGENTS_PER_HOST="3", MAX_RESTARTS="5")
    options = "--join first:29500 --hosts 4 --host 2 --agents-per-host 3 --max-restarts 5"
    assert line == f"launch {options} train --steps 9"
    command.insert(4, "--insecure")
    lines, _ = with_stand_ins(tmp_path, command, SHOW="ACTC_INSECURE")
    assert lines[0].endswith("--agents-per-host 1 train --steps 9") and lines[1] == "1"


def test_the_scripts_pass_shellcheck():
    run("shellcheck", ".ci/run", *ROOT.glob("launch/*.sh"), cwd=ROOT, env=fresh())
