"""Recognising the encoding of a file that a user saved."""

import codecs

WESTERN = "cp1252"  # Windows' superset of Latin-1
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("koi8-r", "cp932", "euc-jp", "gb18030", "big5", "cp949"),
)
_HEAD_START = 0.02  # English with a few accents fits most code pages equally well


def detect_encoding(sample: bytes) -> str:
    """Python's name for it. Data that is no text gives UTF-8, and fails to decode as that."""
    import chardet

    guesses = chardet.detect_all(
        sample, ignore_threshold=True, include_encodings=_ENCODINGS, prefer_superset=True
    )
    scores = {codecs.lookup(g["encoding"] or "utf-8").name: g["confidence"] for g in guesses[::-1]}
    return max(scores, key=lambda name: scores[name] + _HEAD_START * (name == WESTERN))
