"""Whether two hosts belong to the same job, which each checks before it keeps a link."""

from dataclasses import dataclass, field


@dataclass
class JobDescription:
    """What a host says of its job when a link opens."""

    command: str  # "launch", or "doctor", which uses the same port
    engine: str
    run: str  # the user's name for it, from ACTC_RUN
    signature: str  # of the command that this host's agents run
    job: str = ""  # the plan's name, once this host has one
    has_begun: bool = False
    #: The signatures of all its hosts, while a host that restarts may still return to it.
    signatures: list[str] = field(default_factory=list)


def reason_to_refuse(caller: JobDescription, called: JobDescription) -> str:
    """It is empty if the two may be linked. Both sides find the same."""
    if caller.command != called.command:
        return (
            f"one host is running `actc {called.command}`, and the other `actc {caller.command}`."
        )
    if caller.engine != called.engine:
        return f"one host has --engine {called.engine}, and the other {caller.engine}."
    if caller.run != called.run:
        return f"they belong to different jobs: ACTC_RUN is {called.run!r} and {caller.run!r}."
    if caller.job in ("", called.job):
        return ""
    # A host that has restarted is dialled by its old job, and knows nothing of it but its command.
    for new, old in ((called, caller), (caller, called)):
        if not new.has_begun and new.signature in old.signatures:
            return ""
    return (
        "they belong to different jobs. To return to a job, start a host with the command that it "
        "had. To start a new job, first end the old one on every host."
    )
