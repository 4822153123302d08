"""The job's secret: finding it, keeping it in a file, and signing messages with it.

Without a secret, the key is one that everyone knows.
"""

import functools
import hashlib
import hmac
import json
import os
import secrets
import sys
import tempfile
from pathlib import Path

#: The secret, or else the file that holds it.
VARIABLE, FILE_VARIABLE = "ACTC_SECRET", "ACTC_SECRET_FILE"
#: If it is 1, a job that has no secret may listen beyond loopback. `--insecure` sets it.
INSECURE_VARIABLE = "ACTC_INSECURE"

_STRETCHING = 200_000  # signatures can be overheard, so each guess at the secret should be slow
_LONGEST_FILE = 4096  # bytes


def make() -> str:
    return secrets.token_hex(16)


def given() -> str:
    """The secret that the environment gives, if any."""
    path = os.environ.get(FILE_VARIABLE)
    return os.environ.get(VARIABLE) or (read(Path(path)) if path else "")


def is_waived() -> bool:
    return os.environ.get(INSECURE_VARIABLE) == "1"


def read(path: Path) -> str:
    """Raises ValueError unless the file holds a secret that no other user can read or change."""
    try:
        with path.open("rb") as file:
            status, data = os.fstat(file.fileno()), file.read(_LONGEST_FILE + 1)
    except OSError as error:
        raise ValueError(
            f"Cannot read the secret in {path} ({error.strerror}). Copy that file from the host "
            f"that made it, or set {VARIABLE} in place of {FILE_VARIABLE}."
        ) from None
    if not _is_private(status):
        raise ValueError(
            f"Other users can get at the secret in {path}. Make the file your own, and give it the "
            "mode 600 with chmod."
        )
    encoding = "utf-16" if data.startswith(b"\xff\xfe") else "utf-8-sig"  # as PowerShell writes
    if len(data) > _LONGEST_FILE or not (text := data.decode(encoding, "replace").strip()):
        raise ValueError(f"{path} must hold one secret, such as `openssl rand -hex 16` prints.")
    return text


def write(path: Path, secret: str) -> None:
    """The file is private from its first byte on, and appears whole."""
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(dir=path.parent)
    try:
        with os.fdopen(descriptor, "w") as file:
            if not _is_private(os.fstat(descriptor)):
                raise PermissionError(f"The disk of {path} cannot keep a file from other users.")
            file.write(f"{secret}\n")
        Path(name).replace(path)
    finally:
        Path(name).unlink(missing_ok=True)


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # it has no such modes, and the user's own folder is private
        return True
    return not status.st_mode & 0o077 and status.st_uid == os.geteuid()


def own_key() -> str:
    return key_of(given())


@functools.cache
def key_of(secret: str) -> str:
    text = secret.encode(errors="surrogateescape")
    return secret and hashlib.pbkdf2_hmac("sha256", text, b"actc_torch", _STRETCHING).hex()


def signature(key: str, *parts: object) -> str:
    return hmac.new(key.encode(), json.dumps(parts).encode(), "sha256").hexdigest()


def seal(key: str, place: str, value: object) -> bytes:
    """`value` as JSON, behind a signature that holds in this `place` alone."""
    text = json.dumps(value)
    return f"{signature(key, place, text)} {text}".encode()


def unseal(key: str, place: str, sealed: bytes) -> object:
    """Raises ValueError unless it was sealed with this key for this place."""
    claimed, _, text = sealed.partition(b" ")
    if not hmac.compare_digest(claimed, signature(key, place, text.decode()).encode()):
        raise ValueError("The signature does not match.")
    return json.loads(text)
