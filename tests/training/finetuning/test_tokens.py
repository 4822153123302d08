"""The examples hold the data's tokens, and only a chat's answers are learnt."""

import json
import re
import time
import tracemalloc
from pydoc_data.topics import topics

import pytest
from tokenizers.processors import TemplateProcessing

from actc_torch.training.finetuning import tokens as module
from actc_torch.training.finetuning.tokens import IGNORED, Contexts, Tokens
from actc_torch.training.sources import Reading
from tests.training.files import saved
from tests.training.finetuning.models import assistant, user
from tests.training.tables import CHATS, SAVED_TEXTS, TEXTS, jsonl

CHAT_ML = (
    "{% for m in messages %}<{{ m.role }}>{{ '\\n' + m.content }}<end>{% endfor %}"
    "{% if add_generation_prompt %}<assistant>{{ '\\n' }}{% endif %}"
)
# Like those of reasoning models, it gives only the last answer a thought.
FORGETFUL = CHAT_ML.replace(
    "m.content", "('<think>' if loop.last and m.role == 'assistant' else '') + m.content"
)
DETAIL = {"begin_offset": 4, "end_offset": 6, "train": True}
CALL = {"name": "weather", "arguments": {"city": "Oslo"}}


def tokens_of(path, tokenizer, context=32, is_chosen=True):
    return Tokens(path, Reading(), tokenizer, [0], Contexts(context, context, is_chosen))


def stream_of(tokens):
    batches = [tokens.batch([k]) for k in range(tokens.summary.examples)]
    targets = (t for _, targets in batches for t in targets[0].tolist() if t != IGNORED)
    return [batches[0][0][0, 0].item(), *targets]


def learnt(tokens, tokenizer):
    _, targets = tokens.batch(range(tokens.summary.examples))
    return [tokenizer.decode(row[row != IGNORED]) for row in targets]


@pytest.mark.parametrize("has_bos", [False, True])
def test_every_token_of_every_text_is_a_target_once(tmp_path, tokenizer, has_bos):
    if has_bos:
        tokenizer.bos_token = "<end>"
        tokenizer.backend_tokenizer.post_processor = TemplateProcessing(
            "<end> $A", special_tokens=[("<end>", 0)]
        )
    saved(tmp_path, SAVED_TEXTS["plain.jsonl"], "data/a.jsonl")
    saved(tmp_path, (manual := "\n".join(topics.values()) * 2).encode("utf-16"), "data/b.txt")
    expected = [t for text in [*TEXTS, manual] for t in [*tokenizer(text)["input_ids"], 0]]
    tokens = tokens_of(tmp_path / "data", tokenizer, 1000)
    assert stream_of(tokens) == expected and tokens.summary.longest == 1001
    inputs, _ = tokens.batch(range(tokens.summary.examples))
    assert (inputs[:, 0] == 0).all() == has_bos
    rendered = jsonl({"text": "<end>" * has_bos + text + "<end>"} for text in TEXTS).encode()
    found = stream_of(tokens_of(saved(tmp_path, rendered, "rendered.jsonl"), tokenizer))
    assert found == [t for text in TEXTS for t in [*tokenizer(text)["input_ids"], 0]]


@pytest.mark.parametrize(
    ("template", "answers"),
    [
        (CHAT_ML, ["{0}<end>{1}<end>"]),
        (FORGETFUL, ["<think>{0}<end>", "<think>{1}<end>"]),
        (None, ["{0}<end>{1}<end>"]),
        (CHAT_ML.replace("<end>", "<over>"), ["{0}<end>{1}<end>"]),
    ],
    ids=["ChatML", "forgetful", "none", "another end"],
)
def test_only_the_answers_and_their_ends_are_learnt(tmp_path, tokenizer, template, answers):
    tokenizer.chat_template, system = template, [{"role": "system", "content": "Be brief."}]
    chats = [system + CHATS[0] + CHATS[1], CHATS[2] + CHATS[30] + CHATS[4][:1]]
    tokens = tokens_of(saved(tmp_path, jsonl(chats).encode(), "a.jsonl"), tokenizer, 200)
    said = [[m["content"] for m in chat if m["role"] == "assistant"] for chat in chats]
    assert learnt(tokens, tokenizer) == [each.format(*two) for two in said for each in answers]
    whole = tokenizer.apply_chat_template(chats[0], return_dict=False)
    given = tokens.batch([len(answers) - 1])[0][0].tolist()
    assert given == whole[: len(given)] and tokenizer.decode(given).endswith(said[0][1])


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (assistant("Yes.<end>\n"), "Yes."),
        (assistant("Write <end> last."), "Write <end> last."),
        (assistant([{"text": "Not this. ", "train": False}, {"text": "But this."}]), " But this."),
        (assistant("One two three", train_detail=[DETAIL]), " two"),
        (assistant("", tool_calls=[CALL]), f"<tool_call>{json.dumps(CALL)}</tool_call>"),
    ],
)
def test_an_answer_is_learnt_as_its_fields_say_and_stops_once(
    tmp_path, tokenizer, answer, expected
):
    path = saved(tmp_path, jsonl([[user("Well?"), answer]] * 2).encode(), "a.jsonl")
    tokens = tokens_of(path, tokenizer, 200)
    assert learnt(tokens, tokenizer) == [expected + "<end>"] * 2
    assert (tokens.batch([0])[1] == 0).sum() == 1


def test_an_answer_whose_reasoning_was_cut_off_is_refused(tmp_path, tokenizer):
    path = saved(tmp_path, jsonl([[user("Well?"), assistant("<think>First")]]).encode(), "a.jsonl")
    with pytest.raises(ValueError, match=r"line 1 .* has no </think>"):
        tokens_of(path, tokenizer)


def test_the_tokens_do_not_depend_on_the_date(tmp_path, tokenizer, monkeypatch):
    tokenizer.chat_template, digests = "{{ strftime_now('%d %b %Y, %H') }}" + CHAT_ML, set()
    try:
        for zone in ("EAST-14", "WEST+12"):
            monkeypatch.setenv("TZ", zone)
            time.tzset()
            path = saved(tmp_path, jsonl(CHATS).encode(), f"{zone}.jsonl")
            digests.add(tokens_of(path, tokenizer, 99).summary.digest)
    finally:
        monkeypatch.undo()
        time.tzset()
    assert len(digests) == 1


def test_long_chats_make_smaller_batches(tmp_path, tokenizer):
    chats = [*CHATS[:3], [user("Go."), assistant("x1" * 800)], *CHATS[3:6]]
    tokens = tokens_of(saved(tmp_path, jsonl(chats).encode(), "a.jsonl"), tokenizer, 9999, False)
    assert [len(batch.inputs) for batch in tokens.batches(range(7), 2)] == [2, 1, 1, 2, 1]
    assert learnt(tokens, tokenizer)[3] == "x1" * 800 + "<end>"


def test_an_answer_that_does_not_fit_is_left_out_only_on_request(tmp_path, tokenizer):
    def long(k):
        return [
            m | {"content": m["content"] * (50 if j == k else 1)} for j, m in enumerate(CHATS[0])
        ]

    path = saved(tmp_path, jsonl([*CHATS[:2], long(0), long(1), CHATS[0][:1]]).encode(), "a.jsonl")
    summary = tokens_of(path, tokenizer, 64).summary
    assert summary.examples == 2
    assert [re.findall(r"^\d+|line \d", each) for each in summary.remarks] == [
        ["2", "line 3"],
        ["1", "line 5"],
    ]
    with pytest.raises(ValueError, match=r"line 3 is longer than the 64 tokens.*--context 64"):
        tokens_of(path, tokenizer, 64, is_chosen=False)
    tokenizer.chat_template = "{{ raise_exception('Roles must alternate') }}"
    with pytest.raises(ValueError, match=r"line 1 does not fit .*Roles must alternate"):
        tokens_of(path, tokenizer)


def test_a_validation_file_is_what_is_held_out(tmp_path, tokenizer):
    saved(tmp_path, jsonl(CHATS[:30]).encode(), "data/train.jsonl")
    saved(tmp_path, jsonl(CHATS[30:]).encode(), "data/valid.jsonl")
    order = tokens_of(tmp_path / "data", tokenizer, 64).order
    assert sorted(order.training(30, 30, seed=1)) + order.validation(99) == list(range(40))


def test_the_cache_is_used_until_the_data_changes_or_it_is_damaged(
    tmp_path, tokenizer, monkeypatch
):
    path, writes, write = saved(tmp_path, b"one two three " * 50), [], module._write
    monkeypatch.setattr(module, "_write", lambda *given: writes.append(1) or write(*given))
    first = stream_of(tokens_of(path, tokenizer))
    assert stream_of(tokens_of(path, tokenizer)) == first and len(writes) == 1
    next(tmp_path.glob("cache/**/starts")).write_bytes(b"")
    assert stream_of(tokens_of(path, tokenizer)) == first and len(writes) == 2
    path.write_bytes(b"two one three " * 50)
    assert stream_of(tokens_of(path, tokenizer)) != first
    assert len(list(tmp_path.glob("cache/**/starts"))) == 1


def test_too_little_text_and_a_bad_cache_are_explained(tmp_path, tokenizer, monkeypatch):
    with pytest.raises(ValueError, match="shorter --context"):
        tokens_of(path := saved(tmp_path, b"Hello."), tokenizer)
    monkeypatch.setenv("XDG_CACHE_HOME", str(path))
    with pytest.raises(OSError, match="XDG_CACHE_HOME"):
        tokens_of(path, tokenizer)


def test_the_memory_does_not_grow_with_the_corpus(tmp_path):
    class Words:
        """Quick enough for tens of megabytes."""

        is_fast, chat_template, bos_token_id, eos_token_id, get_vocab = False, None, None, 0, dict

        def __call__(self, texts, **_):
            return {"input_ids": [[1] * (len(text) // 8) for text in texts]}

    path = saved(tmp_path, b"letters " * 5_000_000)
    tracemalloc.start()
    try:
        tokens, peak = tokens_of(path, Words(), 4096), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert tokens.summary.tokens > 4_900_000 and peak < path.stat().st_size / 3
