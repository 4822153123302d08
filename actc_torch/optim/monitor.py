"""TensorBoard charts of one agent, and of the rest of the job as its launcher has heard of it."""

import os
import re
import time
from os import PathLike
from pathlib import Path
from typing import Any, Final

from .agent.communicator import ACTCCommunicator

_EVERY = 10  # steps
_TUNED: Final = ("compressor_bits", "local_steps", "overlap", "parts", "delay", "cycle")
_MAX_COST = 0.02  # of the training time; stats() reads the whole state


class Monitor:
    """Writes one agent's statistics to its own TensorBoard folder, every few steps."""

    def __init__(
        self, log_dir: str | PathLike[str], communicator: ACTCCommunicator, part: int = 0
    ) -> None:
        self.folder = Path(log_dir) / f"agent-{communicator.rank}{f'-part-{part}' if part else ''}"
        self._communicator = communicator
        self._writer: Any = None
        self._charts_the_job = os.environ.get("LOCAL_RANK") == "0"
        self._members: dict[str, tuple[Any, int]] = {}  # a writer for each, and its last step
        self.rewind()

    def rewind(self) -> None:
        """Go on from the current step, and hide what an earlier attempt logged after it."""
        self.close()
        self._first_step = self._communicator.steps + 1
        self._last = self._communicator.stats()
        self._last_time, self._cost = time.perf_counter(), 0.0
        # At the own pace, the job's clock may repeat or jump at a step of this agent's.
        self._own_steps, self._clock = 0, self._communicator.steps

    @property
    def writer(self) -> Any:
        """This agent's SummaryWriter, for charts of your own."""
        if self._writer is None:
            from .event_files import ForgivingWriter

            self._writer = ForgivingWriter(self.folder, purge_step=self._first_step)
        return self._writer

    def after_step(self) -> None:
        communicator, last = self._communicator, self._last
        before, self._clock, now = self._clock, communicator.steps, time.perf_counter()
        self._own_steps += 1
        steps, is_first = self._own_steps, before < self._first_step
        regrouped = communicator.regroupings != last["regroupings"]
        due = self._clock // _EVERY > before // _EVERY
        due &= self._cost < _MAX_COST * (now - self._last_time)
        if not (regrouped or due or is_first) or self._clock <= last["steps"]:
            return
        writer, began = self.writer, time.perf_counter()
        stats = communicator.stats()
        waiting = stats["wait_seconds"] - last["wait_seconds"]
        scalars = {
            "traffic/bytes_sent": stats["bytes_sent"],
            "traffic/bytes_total": stats["bytes_total"],
            "traffic/compression_ratio": stats["compression_ratio"],
            "agreement/omega": stats["omega"],
            "agreement/disagreement": stats["disagreement"],
            "network/agents": stats["agents"],
            "network/zeta": communicator.zeta,
        }
        if communicator.options.is_tuned:
            scalars |= {f"tuning/{name}": stats[name] for name in _TUNED}
        if communicator.beta:
            scalars["network/beta"] = communicator.beta
        if stats["calibration"] != 1:
            scalars["agreement/calibration"] = stats["calibration"]
        if not is_first:  # the first step includes starting up
            codec = stats["codec_seconds"] - last["codec_seconds"]
            scalars["ms_per_step/waiting"] = 1e3 * waiting / steps
            scalars["ms_per_step/computing"] = 1e3 * (now - self._last_time - waiting) / steps
            scalars["ms_per_step/compressing"] = 1e3 * codec / steps
        for tag, value in scalars.items():
            writer.add_scalar(tag, value, communicator.steps)
        if regrouped:
            members = f"Agents {communicator.members}"
            writer.add_text("network/membership", members, communicator.steps)
        writer.flush()
        self._chart_the_job()
        self._last, self._last_time, self._own_steps = stats, time.perf_counter(), 0
        self._cost = self._last_time - began

    def _chart_the_job(self) -> None:
        """Each member is a run of its own, so that TensorBoard draws them all in one chart."""
        from .event_files import ForgivingWriter

        job = self._communicator.reporter.job * self._charts_the_job
        hosts, total = [name for name, _ in job], sum(vitals.rate for _, vitals in job)
        for host, vitals in job:
            name = re.sub(r"[^\w-]", "_", host) + f"-{vitals.rank}" * (hosts.count(host) > 1)
            writer, written = self._members.get(name, (None, self._first_step - 1))
            if vitals.step <= written or not vitals.rate:
                continue
            writer = writer or ForgivingWriter(self.folder / "job" / name, purge_step=written + 1)
            own = {"steps_per_second": vitals.speed, "share": vitals.rate / total}
            own |= {"sent_mbit": 8e-6 * vitals.sending, "left_out": vitals.left_out}
            for tag, value in (vitals.figures | own).items():
                writer.add_scalar(f"job/{tag}", value, vitals.step)
            writer.flush()
            self._members[name] = writer, vitals.step

    def close(self) -> None:
        while self._members:
            self._members.popitem()[1][0].close()
        if self._writer is not None:
            self._writer.close()
            self._writer = None
