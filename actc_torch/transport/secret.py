"""Signing messages with ACTC_SECRET. Without a secret, the key is one that everyone knows."""

import functools
import hashlib
import hmac
import json
import os

#: If it is 1, a job that has no secret may listen beyond loopback. `--insecure` sets it.
INSECURE_VARIABLE = "ACTC_INSECURE"

_STRETCHING = 200_000  # signatures can be overheard, so each guess at the secret should be slow


def is_set() -> bool:
    return bool(os.environ.get("ACTC_SECRET"))


def own_key() -> str:
    return key_of(os.environ["ACTC_SECRET"]) if is_set() else ""


@functools.cache
def key_of(secret: str) -> str:
    text = secret.encode(errors="surrogateescape")
    return hashlib.pbkdf2_hmac("sha256", text, b"actc_torch", _STRETCHING).hex()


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
