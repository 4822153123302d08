"""A table gives the same texts and chats however it was saved, or an error with the cause."""

import gzip
import json
import tracemalloc

import pytest

from actc_torch.training import arrow_tables, json_tables, tables, text_files
from actc_torch.training.corpus import Corpus
from actc_torch.training.sources import Reading, find_sources
from tests.training.files import records, saved
from tests.training.tables import CHATS, ROWS, SAVED_CHATS, SAVED_TEXTS, TEXTS, jsonl, parquet


@pytest.mark.parametrize("name", SAVED_TEXTS)
def test_texts_are_the_same_however_they_were_saved(tmp_path, name):
    assert records(saved(tmp_path, SAVED_TEXTS[name], name)) == TEXTS


@pytest.mark.parametrize("name", SAVED_CHATS)
def test_chats_are_the_same_however_they_were_saved(tmp_path, name):
    chats = records(saved(tmp_path, SAVED_CHATS[name], name))
    assert [(chat.messages, chat.answers) for chat in chats] == [(chat, [1]) for chat in CHATS]


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.jsonl", b'{"text": "a"}\n\n{"text": "b\n', "line 3 is not valid JSON"),
        ("a.jsonl", b'{"text": "a"}\n{"text": "b",\n{"text": "c"}\n', "line 2 to 3 is not"),
        ("a.jsonl", b"{'text': 'a'}\n", "line 1 is not valid JSON"),
        ("a.jsonl", b'{"text": "a"}\n{"txt": "b"}\n', "line 2 has no 'text'"),
        ("a.jsonl", b'{"text": "a"}\n7\n', "line 2: The record holds 7"),
        ("a.jsonl", b'{"text": {"0": "a"}}\n', "which is no text"),
        ("a.jsonl", b'{"text": ["a", "b"]}\n', "no list of messages"),
        ("a.jsonl", b'{"text": "a\\ud83d"}\n', "half a character"),
        ("a.jsonl", b'{"title": "a", "note": "b"}\n', "Give --column title or --column note"),
        ("a.jsonl", b'{"text": "a", "content": "b"}\n', "unclear which column"),
        ("a.jsonl", b'{"prompt": "", "response": "b"}\n', "an answer, but no 'prompt'"),
        ("a.jsonl", b'{"messages": [{"role": "cat", "content": "a"}]}', "1 has the role 'cat'"),
        ("a.jsonl", b'{"messages": [{"role": "user"}]}', 'message 1 has no "content"'),
        ("a.json", b'[\n{"text": "a"},\n{"body": 1, "text": {"a": 1}}]', "unclear"),
        ("a.json", b'[\n{"text": "a"},\n{"text": "b"', "line 3 is not valid JSON"),
        ("a.jsonl.zst", SAVED_TEXTS["packed.jsonl.zst"][:-20], "cannot be unpacked"),
        ("a.jsonl.gz", gzip.compress(jsonl(ROWS).encode())[:-20], "cannot be unpacked"),
        ("a.csv", b"id,text\n1,a\n2,b, c\n", "line 3 has 3 cell"),
        ("a.csv", b"id,text\n1,a\nand more\n", "line 3 has 1 cell"),
        ("a.csv", b'id,text\n1,"a\nb"\n2,"c\n3,d\n', "line 4 has a stray quotation mark"),
        ("a.csv", b"text,text\na,b\n", "2 columns named 'text'"),
        ("a.csv", b"Some words\nMore words\n", "first line must name the columns"),
        ("a.csv", b"1,Some words\n2,More words\n", "first line must name the columns"),
        ("a.csv", "text\nЖизнь".encode() + b"\xff\n", "line 2: .* --encoding"),
        ("a.parquet", SAVED_TEXTS["plain.parquet"][:-9], "not a whole Parquet file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unclear_column_or_a_broken_line_is_named(tmp_path, name, data, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        records(saved(tmp_path, data, name))
    assert name in str(caught.value)


def test_the_user_may_name_the_columns_or_the_format(tmp_path):
    path = saved(tmp_path, b"Title;Note\na;b, c\n", "notes.csv")
    assert records(path, column="note") == ["b, c"]
    (chat,) = records(path, column="Title,Note")
    assert [message["content"] for message in chat.messages] == ["a", "b, c"]
    with pytest.raises(ValueError, match=r"no column 'text'.* 'Title', 'Note'"):
        records(path, column="text")
    assert Corpus(path, 4, format="text").size == path.stat().st_size
    assert records(saved(tmp_path, b"id,text\n1,a\n", "notes.dat"), format="csv") == ["a"]
    with pytest.raises(ValueError, match="--column is for a table"):
        records(saved(tmp_path, b"Some words.\n"), column="text")


def test_a_prompts_earlier_answers_and_those_of_weight_0_are_not_learnt(tmp_path):
    ignored = [CHATS[0][0], CHATS[0][1] | {"weight": 0}]
    for row in (
        {"messages": ignored + CHATS[1]},
        {"prompt": CHATS[0] + CHATS[1][:1], "completion": CHATS[1][1:]},
    ):
        (chat,) = records(saved(tmp_path, jsonl([row]).encode(), "a.jsonl"))
        assert chat.messages == CHATS[0] + CHATS[1] and chat.answers == [3]


def test_a_data_sets_folder_is_trained_on_without_its_description_or_its_test_set(tmp_path):
    for name in ("data/train-0.jsonl", "data/test-0.jsonl", "data/validation.jsonl"):
        saved(tmp_path, SAVED_TEXTS["plain.jsonl"], name)
    saved(tmp_path, b"About the data.\n", "README.md")
    saved(tmp_path, b'{"description": "a", "citation": "b"}', "dataset_info.json")
    sources = find_sources(tmp_path, Reading())
    assert [each.path.name for each in sources.training] == ["train-0.jsonl"]
    assert [each.path.name for each in sources.held_out] == ["validation.jsonl"]


def test_a_projects_settings_stay_plain_text(tmp_path):
    files = {"test_a.py": b"print(1)\n", "train.py": b"pass\n", "a.json": b'{"a": "b", "c": "d"}'}
    for name, data in files.items():
        saved(tmp_path, data, name)
    with pytest.warns(RuntimeWarning, match=r"as plain text.*a\.json"):
        assert Corpus(tmp_path, 4).size == sum(map(len, files.values()))


def test_a_folder_is_refused_if_most_of_its_data_would_be_misread_or_skipped(tmp_path):
    saved(tmp_path, b"Notes.\n", "tables/notes.txt")
    saved(tmp_path, b"title,note\n" + b"a,b\n" * 20, "tables/a.csv")
    with pytest.raises(ValueError, match="unclear which column"):
        Corpus(tmp_path / "tables", 4)
    for name in ("notes.txt", "a.pdf", "b.pdf"):
        saved(tmp_path, b"%PDF-1.7" if "pdf" in name else b"Some notes.\n", f"papers/{name}")
    with pytest.raises(ValueError, match=r"Most documents .* a PDF"):
        Corpus(tmp_path / "papers", 4)


def test_the_built_in_model_learns_a_tables_texts_and_refuses_chats(tmp_path):
    expected = "".join(f"{text}\n\n" for text in TEXTS).encode()
    corpus = Corpus(saved(tmp_path, SAVED_TEXTS["plain.jsonl"], "a.jsonl"), 32)
    assert corpus.size == len(expected) and bytes(corpus.validation(1)[0].tolist()) == expected[:33]
    with pytest.raises(ValueError, match="line 1 is a chat"):
        Corpus(saved(tmp_path, SAVED_CHATS["messages.jsonl"], "b.jsonl"), 32)


@pytest.mark.parametrize("name", [name for name in SAVED_TEXTS if "json" in name])
def test_a_record_may_end_anywhere_in_a_block(tmp_path, monkeypatch, name):
    (source,) = find_sources(saved(tmp_path, SAVED_TEXTS[name], name), Reading()).training
    for size in (60, 61, 97):
        monkeypatch.setattr(text_files, "_BLOCK", size)
        assert list(source.records()) == TEXTS


LONG = {"text": "word " * 400_000}
TOO_LONG = {
    "a.jsonl": jsonl([*ROWS[:2], LONG]).encode(),
    "a.json": json.dumps([*ROWS[:2], LONG], indent=0).encode(),
    "line.csv": f"text\na\n{LONG['text']}".encode(),
    "cell.csv": f'text\na\n"{LONG["text"]}"'.replace(" ", "\n").encode(),
    "a.parquet": parquet([*ROWS[:2], LONG]),
}


@pytest.mark.parametrize("name", TOO_LONG)
def test_a_record_past_the_limit_is_refused_before_it_is_held(tmp_path, monkeypatch, name):
    (source,) = find_sources(saved(tmp_path, TOO_LONG[name], name), Reading()).training
    for module in (tables, json_tables, arrow_tables):
        monkeypatch.setattr(module, "LONGEST_RECORD", 10_000)
    monkeypatch.setattr(text_files, "_BLOCK", 1000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="longer than the limit of 10,000 characters"):
            list(source.records())
        assert tracemalloc.get_traced_memory()[1] < len(LONG["text"]) / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["plain.jsonl", "plain.csv", "wrapped.json"])
def test_a_table_is_never_held_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text_files, "_BLOCK", 2**14)
    data = json.dumps({"data": ROWS * 300}).encode() if "wrapped" in name else None
    path = saved(tmp_path, data or SAVED_TEXTS[name] * 300, name)
    tracemalloc.start()
    try:
        (source,) = find_sources(path, Reading()).training
        count, peak = sum(1 for _ in source.records()), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 300 * len(TEXTS) and peak < path.stat().st_size / 2
