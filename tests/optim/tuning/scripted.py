"""Timings that follow a script, so that the tuner's choices do not depend on this machine."""

from dataclasses import dataclass, field

from actc_torch.cluster import probe
from actc_torch.optim.tuning import retuning
from actc_torch.optim.tuning.clock import Clock, Timing


@dataclass
class World:
    """The rounds are real. Only what the clock and the probe read is made up."""

    compute: float = 0.02  # seconds in a step
    per_example: float = 0.0
    rate: float = 1e9  # bytes per second
    rates: dict = field(default_factory=dict)  # of the agents whose uplinks differ
    latency: float = 0.0
    optimizer: object = None
    examples: int = 0  # in the step that is under way

    def install(self):
        note = getattr(Clock.note, "real", Clock.note)

        def scripted_note(clock, *timed):
            before = clock._rounds[-1] if len(clock) else None
            note(clock, *timed)
            if len(clock) and clock._rounds[-1] is not before:
                clock._rounds[-1] = self._timing()

        def time_links(group, neighbours, size):
            return probe.Reading(
                dict.fromkeys(group.members, self.rate) | self.rates, self.latency, 0.0
            )

        scripted_note.real = note
        Clock.note, probe.time_links = scripted_note, time_links
        retuning.time_work = lambda plan: (0.0, 0.0)
        return self

    def _timing(self):
        agent = self.optimizer.communicator
        compute = (self.compute + self.per_example * self.examples) * agent.options.local_steps
        wire = agent._state.method.bytes_per_round / self.rate
        trip = (compute + wire + self.latency) / (agent.options.lag + 1)
        if agent.options.cycle:  # a turn goes to the owners and back
            turn = wire * agent.options.cycle / agent.options.parts + 2 * self.latency
            trip = compute + max(turn - agent.options.delay * compute, 0) / agent.options.cycle
        return Timing(compute, 1e-5, max(wire, trip, compute) - compute)
