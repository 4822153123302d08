"""The secret that is made for a job. It is kept until the job ends, so that the host can return."""

import argparse
import contextlib
import os
import re
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from .._utils.cache import cache_folder
from .._utils.hashing import fingerprint
from ..launching.supervisor import say
from ..transport import addresses, secret

OPEN = (
    "warning: this job is open. Anyone who reaches its port can join it and take the model, and "
    "its traffic is not encrypted. To close it, start it without --insecure."
)


class Invitation:
    """The secret of the job that these words start from the current folder.

    It is kept until the job ends, so that the host can return.
    """

    def __init__(self, words: Sequence[str], say: Callable[[str], None]) -> None:
        """It is the one that was made before, unless another user may know that."""
        self._path = cache_folder() / "secrets" / fingerprint([str(Path.cwd()), *words])
        try:
            self.secret = secret.read(self._path)
        except ValueError:
            self.secret = secret.make()
            try:
                secret.write(self._path, self.secret)
            except OSError as error:
                say(f"To start this host again, give it the ACTC_SECRET below. ({error})")

    def withdraw(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()


@dataclass
class Secrecy:
    """A job's secret, which is empty for an open job."""

    secret: str = ""
    is_printed: bool = False  # one that the user has set in the environment is not
    invitation: Invitation | None = None

    def withdraw(self) -> None:
        """The job has finished, and the next gets a new secret."""
        if self.invitation:
            self.invitation.withdraw()


def is_insecure(arguments: argparse.Namespace) -> bool:
    return arguments.insecure or secret.is_waived()


def invite(arguments: argparse.Namespace) -> Secrecy:
    invitation = Invitation([arguments.command, *arguments.argv], say)
    return Secrecy(invitation.secret, True, invitation)


def find_or_make(arguments: argparse.Namespace, is_needed: bool) -> Secrecy:
    """For the process that others will join."""
    path = os.environ.get(secret.FILE_VARIABLE)
    if path and not os.environ.get(secret.VARIABLE) and not Path(path).exists():
        secret.write(Path(path), secret.make())
        say(f"Made a secret in {path}.")
    if (given := secret.given()) or not is_needed or is_insecure(arguments):
        return Secrecy(given)
    return invite(arguments)


def addresses_to_print(given: str | None) -> dict[str, str]:
    """This host's addresses, each behind the words for where it is of use."""
    if not (interfaces := {"": given} if given else addresses.outward()):
        say("This host has no network, so only another terminal on it can join.")
    found = interfaces or {"loopback": addresses.LOOPBACK}
    return {f"on the network of {name or 'this host'}": ip for name, ip in found.items()}


def instructions(
    secrecy: Secrecy, commands: Mapping[str, Sequence[str]], others: Mapping[str, str] = {}
) -> str:
    """What to run on the other hosts, by where they are. `others` are further secrets, by variable.

    A secret is set as a variable, since other users of a machine can see a process's arguments.
    """
    every = {secret.VARIABLE: secrecy.secret, **others}
    # No way of quoting holds in all shells.
    carried = {k: text for k, text in every.items() if re.fullmatch(r"[\w.+-]+", text, re.ASCII)}
    carried = carried if secrecy.is_printed else {}
    settings = _settings(carried) if carried else {}
    own = settings.pop("In PowerShell" if sys.platform == "win32" else "On Linux and macOS", "")
    same = " and ".join(name for name, text in every.items() if text and name not in carried)
    lines = [f"On each other host{f', with the same {same}' * bool(same)}, run:"]
    for where, command in commands.items():
        lines += [f"if it is {where}:"] * (len(commands) > 1)
        lines.append(f"\n  {own}{' '.join(map(_quoted, command))}\n")
    lines += [f"{shell}, the line begins: {setting}actc" for shell, setting in settings.items()]
    return "\n".join(lines)


def _quoted(word: str) -> str:
    """In a way that all shells read alike, or else for this host's."""
    if re.fullmatch(r"[\w.:/=+-]+", word):
        return word
    if word and not re.search(r"""[$`"\u201c-\u201e%!\n]|\\\\|\\$""", word):
        return f'"{word}"'
    if sys.platform == "win32":
        return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"
    return shlex.quote(word)


def _settings(variables: Mapping[str, str]) -> dict[str, str]:
    """For each kind of shell, what sets these variables for the command that follows."""
    forms = {
        "On Linux and macOS": "{}={} ",
        "In PowerShell": "$env:{}='{}'; ",
        "In cmd.exe": 'set "{}={}" && ',
    }
    return {
        shell: "".join(form.format(*each) for each in variables.items())
        for shell, form in forms.items()
    }
