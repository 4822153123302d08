"""The errors that a run can end with. Bad arguments raise ValueError or TypeError instead."""


class ACTCError(RuntimeError):
    """Base class of every error in this module. `agent` and `round` say who and when, if known."""

    def __init__(self, message: str, agent: int | None = None) -> None:
        super().__init__(message)
        self.agent = agent
        self.round: int | None = None


class MismatchError(ACTCError):
    """Agents differ in their model, their options or the call that they are in."""


class PeerError(ACTCError):
    """Another agent died, stopped, fell silent or cannot be reached."""


class MessageError(ACTCError):
    """A message had the wrong round, length or content. None of it was applied."""


class NonFiniteError(ACTCError):
    """An agent's update held NaN or infinity. It was not sent."""


class MembershipError(ACTCError):
    """This agent cannot form a network with the others, or was turned away."""


class GraphSplitError(ACTCError):
    """The survivors of a user's graph cannot all reach each other. Checkpoints still work."""


class CheckpointError(ACTCError):
    """A checkpoint or a state dict is damaged or belongs elsewhere."""
