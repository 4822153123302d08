"""The formats that LLaMA-Factory, axolotl, TRL and OpenAI document give the chat that they mean."""

import json

import pandas as pd
import pytest

from tests.training.files import records, saved
from tests.training.finetuning.models import assistant, user
from tests.training.tables import jsonl, parquet

SYSTEM = {"role": "system", "content": "S"}
Q1, A1, Q2, A2, BAD = user("Q1"), assistant("A1"), user("Q2"), assistant("A2"), assistant("Bad")
TURNS = [Q1, A1, Q2, A2]
THOUGHT = assistant("A2", reasoning_content="T")
WEATHER = {"name": "weather", "arguments": {"city": "Oslo"}}
PLAY = {"name": "play", "arguments": {"song": "Help"}}
RESULT = {"role": "tool", "content": '{"degrees": 3}'}


def calling(*functions, content=""):
    return assistant(content, tool_calls=[{"type": "function", "function": f} for f in functions])


def schema(call):
    properties = {name: {"type": "string"} for name in call["arguments"]}
    return {"name": call["name"], "parameters": {"type": "object", "properties": properties}}


def sharegpt(*turns):
    return [{"from": role, "value": value} for role, value in turns]


SHARED = sharegpt(("human", "Q1"), ("gpt", "A1"), ("human", "Q2"), ("gpt", "A2"))
PAIR = {"instruction": "Q2", "output": "A2"}
CALLED = [Q1, calling(WEATHER), RESULT, A2]

#: A row, the messages that it means, and the indices of those that are learnt.
FORMATS = {
    "alpaca": (PAIR | {"system": "S", "history": [["Q1", "A1"]]}, [SYSTEM, *TURNS], [2, 4]),
    "alpaca, kto": (PAIR | {"kto_tag": True, "history": [["Q1", "A1"]]}, TURNS, [3]),
    "alpaca, kto false": (PAIR | {"kto_tag": False}, [Q2, A2], []),
    "alpaca, preference": (
        {"instruction": "Q2", "history": [["Q1", "A1"]], "chosen": "A2", "rejected": "Bad"},
        TURNS, [3],
    ),
    "sharegpt": ({"conversations": SHARED, "system": "S"}, [SYSTEM, *TURNS], [2, 4]),
    "sharegpt, own system": ({"messages": [SYSTEM, Q1, A1], "system": "T"}, [SYSTEM, Q1, A1], [2]),
    "sharegpt, preference": (
        {"conversations": SHARED[:3], "chosen": SHARED[3], "rejected": SHARED[1]}, TURNS, [3],
    ),
    "sharegpt, kto": ({"messages": TURNS, "label": True}, TURNS, [3]),
    "sharegpt, kto false": ({"messages": TURNS, "label": False}, TURNS, []),
    "sharegpt, call": (
        {"conversations": sharegpt(
            ("human", "Q1"), ("function_call", json.dumps(WEATHER)),
            ("observation", RESULT["content"]), ("gpt", "A2"),
        )},
        CALLED, [1, 3],
    ),
    "sharegpt, calls": (
        {"conversations": sharegpt(
            ("human", "Q1"), ("function_call", f"<think>T</think>\n{json.dumps([WEATHER, PLAY])}")
        )},
        [Q1, calling(WEATHER, PLAY, content="<think>T</think>")], [1],
    ),
    "openai, function": (
        {"messages": [
            Q1, assistant(None, function_call=WEATHER | {"arguments": '{"city": "Oslo"}'}),
            {"role": "function", "content": RESULT["content"]}, A2,
        ]},
        CALLED, [1, 3],
    ),
    "openai, weight": ({"messages": [Q1, A1 | {"weight": 0}, Q2, A2 | {"weight": 1}]}, TURNS, [3]),
    "pygmalion": ({"conversations": [Q2, {"role": "model", "value": "A2"}]}, [Q2, A2], [1]),
    "axolotl, train": ({"messages": [Q1, A1 | {"train": False}, Q2, A2]}, TURNS, [3]),
    "axolotl, training": ({"messages": [Q1, A1, Q2, A2 | {"training": False}]}, TURNS, [1]),
    "axolotl, article": (PAIR | {"article": "C"}, [user("Q2\n\nC"), A2], [1]),
    "axolotl, choices": (
        {"question": "Q", "choices": ["A1", "A2"], "solution": "A2"},
        [user("Q\n\nA1\nA2"), A2], [1],
    ),
    "axolotl, metharme": ({"prompt": "Q2", "generation": "A2"}, [Q2, A2], [1]),
    "axolotl, argilla": (
        {"instruction": "Q2", "chosen_response": "A2", "rejected_response": "Bad"}, [Q2, A2], [1],
    ),
    "reasoning": (PAIR | {"reasoning": "T"}, [Q2, THOUGHT], [1]),
    "reasoning, a setting": (PAIR | {"reasoning": "on"}, [Q2, A2], [1]),
    "harmony": ({"messages": [Q2, A2 | {"thinking": "T"}]}, [Q2, THOUGHT], [1]),
    "trl, preference": ({"prompt": TURNS[:3], "chosen": [A2], "rejected": [BAD]}, TURNS, [3]),
    "trl, implicit prompt": ({"chosen": TURNS, "rejected": [*TURNS[:3], BAD]}, TURNS, [3]),
    "trl, ultrafeedback": (
        {"prompt": "Q1", "chosen": TURNS, "rejected": [Q1, BAD], "messages": TURNS}, TURNS, [1, 3],
    ),
    "trl, unpaired": ({"prompt": TURNS[:3], "completion": [A2], "label": True}, TURNS, [3]),
    "trl, unpaired false": ({"prompt": "Q2", "completion": "A2", "label": False}, [Q2, A2], []),
    "a completion from a result": ({"prompt": CALLED[:2], "completion": CALLED[2:]}, CALLED, [3]),
    "a completion from a question on": ({"prompt": [Q1, A1], "completion": [Q2, A2]}, TURNS, [3]),
    "a completion with its prompt": ({"prompt": "Q1", "completion": [Q1, A1]}, [Q1, A1], [1]),
    "a class": ({"prompt": "Q2", "completion": "A2", "label": "sport"}, [Q2, A2], [1]),
    "a chat and its reply": ({"messages": TURNS[:3], "response": "A2"}, TURNS, [3]),
    "an answer in JSON": (
        {"prompt": "Q2", "completion": '[{"value": 1}]'}, [Q2, assistant('[{"value": 1}]')], [1],
    ),
}  # fmt: skip
SAVERS = {
    "a.jsonl": lambda rows: jsonl(rows).encode(),
    "a.parquet": parquet,
    "a.csv": lambda rows: pd.DataFrame(rows).to_csv().encode(),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_field_keeps_its_meaning_in_each_kind_of_file(tmp_path, name):
    row, messages, answers = FORMATS[name]
    for file, save in SAVERS.items():
        (chat,) = records(saved(tmp_path, save([row]), file))
        assert (chat.messages, chat.answers) == (messages, answers), file


def test_named_columns_still_obey_the_rows_other_fields(tmp_path):
    rows = [{"a": "Q2", "b": "A2", "system": "S", "label": label} for label in (1, 0)]
    chats = records(saved(tmp_path, jsonl(rows).encode(), "a.jsonl"), column="a,b")
    assert [(c.messages, c.answers) for c in chats] == [([SYSTEM, Q2, A2], k) for k in ([2], [])]


def test_a_text_is_learnt_whatever_its_class(tmp_path):
    assert records(saved(tmp_path, b"text,label\na,0\nb,1\n", "a.csv")) == ["a", "b"]


def two_tools():
    return [
        {"messages": [Q1, calling(call)], "tools": [{"type": "function", "function": schema(call)}]}
        for call in (WEATHER, PLAY)
    ]


@pytest.mark.parametrize("name", ["a.parquet", "through-arrow.jsonl", "as-strings.jsonl"])
def test_one_tool_does_not_get_the_parameters_of_another(tmp_path, name):
    import pyarrow

    padded = pyarrow.Table.from_pylist(two_tools()).to_pylist()
    assert "'song': None" in str(padded[0]["messages"])
    bare = [row | {"tools": json.dumps([row["tools"][0]["function"]])} for row in two_tools()]
    data = (
        parquet(two_tools())
        if name == "a.parquet"
        else jsonl(padded if "arrow" in name else bare).encode()
    )
    chats = records(saved(tmp_path, data, name))
    assert [{"messages": chat.messages, "tools": chat.tools} for chat in chats] == two_tools()


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"prompt": "Q", "completions": ["a"], "labels": [False]}, "steps for a reward model"),
        ({"segments": [{"label": True, "text": "a"}]}, "labelled segments"),
        ({"input_ids": [1, 2], "labels": [1, 2], "source": "web"}, "another program's tokens"),
        ({"question": "Q", "answers": {"text": ["A"]}}, "unclear which column"),
        ({"chosen": "The sky is blue.", "rejected": "The sky is green."}, "--column chosen"),
        (PAIR | {"reflection": "No.", "corrected": "A3"}, "--column instruction,corrected"),
        (PAIR | {"images": ["a.png"]}, "has 'images', and only text"),
        (PAIR | {"kto_tag": "maybe"}, "true or false"),
        (PAIR | {"tools": "some tools"}, "no JSON schema"),
        ({"messages": [user([{"type": "image"}]), A1]}, "part of the type 'image'"),
        ({"messages": [Q1 | {"train": True}, A1]}, "Only the assistant's answers"),
        ({"messages": [Q1, A1 | {"weight": 0.5}]}, "give 1 or 0"),
        ({"messages": [Q1, A1 | {"train_detail": [3]}]}, "train_detail"),
        ({"messages": [Q1, calling({"name": "a", "arguments": "{b"})]}, "no JSON object"),
        ({"conversations": sharegpt(("human", "Q"), ("function_call", "a()"))}, "tool call 'a"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_learnt_as_it_is_meant_is_refused(tmp_path, row, cause):
    with pytest.raises(ValueError, match=cause):
        records(saved(tmp_path, jsonl([row]).encode(), "a.jsonl"))


def test_a_refused_chat_beside_plain_text_is_not_read_as_plain_text(tmp_path):
    saved(tmp_path, b"Some notes.\n", "notes.txt")
    saved(
        tmp_path,
        json.dumps([{"messages": [Q1, {"role": "cat", "content": "A"}]}]).encode(),
        "a.json",
    )
    with pytest.raises(ValueError, match="has the role 'cat'"):
        records(tmp_path)
