"""Farewells: what an agent tells its peers when it leaves, and the error that they then raise."""

from ..errors import ACTCError, MessageError, NonFiniteError, PeerError, advice_on_calls
from .frames import Header, Kind

_KINDS: dict[type, Kind] = {
    NonFiniteError: Kind.NON_FINITE,
    PeerError: Kind.LOST,
    MessageError: Kind.DAMAGED,
}


def farewell(agent: int, round_: int, error: BaseException | None = None) -> Header:
    kind, culprit = _KINDS.get(type(error), Kind.LEFT), getattr(error, "agent", None)
    if culprit is None:
        kind, culprit = Kind.LEFT, agent
    return Header(kind, 0, agent, round_, culprit, getattr(error, "round", None) or round_)


def is_certain(said: Header) -> bool:
    """Whether it names the true cause. A lost peer may only have been passing on a failure."""
    return said.kind in (Kind.NON_FINITE, Kind.DAMAGED)


def as_error(said: Header, what: str = "") -> ACTCError:
    """`what` says where this agent is, such as "round 7"."""
    culprit, round_ = said.first, said.second
    error: ACTCError
    if said.kind == Kind.NON_FINITE:
        error = non_finite(culprit, round_)
    elif said.kind == Kind.DAMAGED:
        error = MessageError(f"The run stopped at a bad message from agent {culprit}.", culprit)
    elif said.kind == Kind.LOST:
        error = PeerError(
            f"Agent {said.sender} stopped because agent {culprit} died, fell silent or left "
            f'early. {advice_on_calls(what)} To outlive a failure, use on_failure="continue".',
            culprit,
        )
    else:
        error = PeerError(
            f"Agent {culprit} left before round {round_}. If it failed, see its log. "
            f"{advice_on_calls(what)}",
            culprit,
        )
    error.round = round_
    return error


def non_finite(agent: int, round_: int) -> NonFiniteError:
    error = NonFiniteError(
        f"The update of agent {agent} in round {round_} holds NaN or infinity, and was not sent. "
        "Check that agent's data and loss, or lower the learning rate or zeta.",
        agent,
    )
    error.round = round_
    return error
