"""The exceptions that a training run can raise. Bad arguments raise ValueError or TypeError."""


class ACTCError(RuntimeError):
    """The base class of the errors that a training run can raise.

    `agent` is the rank that the error concerns and `round` is when it happened, or None if unknown.
    """

    def __init__(self, message: str, agent: int | None = None) -> None:
        super().__init__(message)
        self.agent = agent
        self.round: int | None = None


class MismatchError(ACTCError):
    """Agents differ in their model, their options, or the collective call that they are making."""


class PeerError(ACTCError):
    """Another agent died, stopped, fell silent or cannot be reached."""


class MessageError(ACTCError):
    """A received message had the wrong round, length or content. None of it was applied."""


class NonFiniteError(ACTCError):
    """An agent's update held NaN or infinity. It was not sent."""


class MembershipError(ACTCError):
    """This agent cannot form a group with the other agents, or they refused to admit it."""


class GraphSplitError(ACTCError):
    """Lost agents have disconnected a user-supplied graph. Checkpoints can still be saved."""


class CheckpointError(ACTCError):
    """A checkpoint or a state dict is damaged, or does not match this run."""
