"""One set of texts, and one of chats, as people and their tools save them."""

import bz2
import csv
import gzip
import io
import json
import lzma
from pydoc_data.topics import topics

import pandas as pd
import pyarrow

TEXTS = [
    'A café, a "quote"; a\ttab | and 5 €.\nA second line.',
    "NA",
    "  indented, with a backslash \\n",
    *(
        " ".join(topics[name].split()[:60]).encode("ascii", "ignore").decode()
        for name in sorted(topics)[:30]
    ),
]
ROWS = [{"id": k, "text": text} for k, text in enumerate(TEXTS)]
PAIRS = [(f"What is {k} plus {k}?", f"It is {2 * k}, I think.") for k in range(40)]
CHATS = [
    [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]
    for question, answer in PAIRS
]


def jsonl(rows, **options):
    return "".join(json.dumps(row, **options) + "\n" for row in rows)


def delimited(rows=ROWS, **options):
    writer = csv.DictWriter(text := io.StringIO(), rows[0], **{"lineterminator": "\n"} | options)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def parquet(rows):
    return pd.DataFrame(rows).to_parquet(row_group_size=7)


_WITH_GAPS = [{"id": None, "text": None}, *ROWS[:2], {"id": 9, "text": " "}, *ROWS[2:]]
_ONE_COLUMN = [{"Text": text} for text in TEXTS]

SAVED_TEXTS = {
    "plain.jsonl": jsonl(ROWS).encode(),
    "unescaped.ndjson": jsonl(ROWS, ensure_ascii=False).rstrip().encode(),
    "windows.jsonl": jsonl(ROWS, ensure_ascii=False).replace("\n", "\r\n").encode("utf-8-sig"),
    "powershell.jsonl": jsonl(ROWS).encode("utf-16"),
    "gaps.jsonl": jsonl([{}, *_WITH_GAPS]).replace("\n", "\n\n").encode(),
    "escaped-line-ends.jsonl": jsonl({"text": t.replace("\n", "\r\n")} for t in TEXTS).encode(),
    "strings.jsonl": jsonl(TEXTS).encode(),
    "only-column.jsonl": jsonl({"id": "12", "review": text} for text in TEXTS).encode(),
    "misnamed.txt": jsonl(ROWS).encode(),
    "packed.jsonl.gz": gzip.compress(jsonl(ROWS).encode()),
    "packed.json.xz": lzma.compress(jsonl(ROWS).encode()),
    "packed.jsonl.zst": pyarrow.compress(jsonl(ROWS).encode(), "zstd", asbytes=True),
    "array.json": json.dumps(ROWS).encode(),
    "indented.json": json.dumps(ROWS, indent=2).encode(),
    "wrapped.json": json.dumps({"version": "one", "data": ROWS}, indent=1).encode(),
    "from-jq.jsonl": jsonl(ROWS, indent=2).encode(),
    "plain.csv": delimited().encode(),
    "packed.CSV.bz2": bz2.compress(delimited().encode()),
    "excel.csv": delimited().replace("\n", "\r\n").encode("utf-8-sig"),
    "german-excel.csv": ("sep=;\n" + delimited(delimiter=";") + ";\n;\n").encode("cp1252"),
    "old-mac.csv": delimited().replace("\n", "\r").encode(),
    "unicode-text.txt": delimited(delimiter="\t").encode("utf-16"),
    "tabs.tsv": delimited(delimiter="\t").encode(),
    "pipes.csv": delimited(delimiter="|", quoting=csv.QUOTE_ALL).encode(),
    "titled.csv": ("My notes, of today\n,\n" + delimited(_WITH_GAPS)).encode(),
    "joined.csv": (delimited(ROWS[:5]) + delimited(ROWS[5:])).encode(),
    "one-column.csv": delimited(_ONE_COLUMN, delimiter=";").encode(),
    "pandas.csv": pd.DataFrame(ROWS).to_csv().encode(),
    "plain.parquet": parquet(_WITH_GAPS),
    "part-0": parquet([{"content": text.encode()} for text in TEXTS]),
}

_SHARE_GPT = [[{"from": "human", "value": q}, {"from": "gpt", "value": a}] for q, a in PAIRS]
_PARTS = [[m | {"content": [{"type": "text", "text": m["content"]}]} for m in c] for c in CHATS]
_MESSAGES = [{"prompt": chat[0]["content"], "messages": chat} for chat in CHATS]

SAVED_CHATS = {
    "messages.jsonl": jsonl(_MESSAGES).encode(),
    "bare.jsonl": jsonl(CHATS).encode(),
    "parts.jsonl": jsonl({"messages": chat} for chat in _PARTS).encode(),
    "sharegpt.json": json.dumps([{"conversations": chat} for chat in _SHARE_GPT]).encode(),
    "trl.jsonl": jsonl({"prompt": c[:1], "completion": c[1:]} for c in CHATS).encode(),
    "alpaca.jsonl": jsonl({"instruction": q, "input": "", "output": a} for q, a in PAIRS).encode(),
    "pairs.csv": delimited([{"Question": q, "Answer": a} for q, a in PAIRS]).encode(),
    "pandas.csv": pd.DataFrame(_MESSAGES).to_csv().encode(),
    "messages.parquet": parquet(_MESSAGES),
}
