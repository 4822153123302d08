"""A short hash of a JSON value, by which agents and checkpoints compare settings."""

import hashlib
import json


def fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
