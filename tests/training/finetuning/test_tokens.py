"""The examples hold the data's tokens, and only a chat's answers are learnt."""

import tracemalloc
from pydoc_data.topics import topics

import pytest
from tokenizers.processors import TemplateProcessing

from actc_torch.training.finetuning import tokens as module
from actc_torch.training.finetuning.tokenizing import Contexts
from actc_torch.training.finetuning.tokens import IGNORED, Tokens
from actc_torch.training.sources import Reading
from tests.training.files import saved
from tests.training.tables import CHATS, SAVED_TEXTS, TEXTS, jsonl

CHAT_ML = (
    "{% for m in messages %}<{{ m.role }}>{{ '\\n' + m.content }}<end>{% endfor %}"
    "{% if add_generation_prompt %}<assistant>{{ '\\n' }}{% endif %}"
)
# Like those of reasoning models, it gives only the last answer a thought.
FORGETFUL = CHAT_ML.replace(
    "m.content", "('<think>' if loop.last and m.role == 'assistant' else '') + m.content"
)


def tokens_of(path, tokenizer, context=32):
    return Tokens(path, Reading(), tokenizer, Contexts(context, context))


def stream_of(tokens):
    batches = [tokens.batch([k]) for k in range(tokens.summary.examples)]
    return [batches[0][0][0, 0].item(), *(t for _, targets in batches for t in targets[0].tolist())]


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
    assert stream_of(tokens_of(tmp_path / "data", tokenizer, 1000)) == expected


@pytest.mark.parametrize(
    ("template", "answers"),
    [
        (CHAT_ML, ["{0}<end>{1}<end>"]),
        (FORGETFUL, ["<think>{0}<end>", "<think>{1}<end>"]),
        (None, ["{0}<end>\n\n{1}<end>\n\n"]),
    ],
    ids=["ChatML", "forgetful", "none"],
)
def test_only_the_answers_and_their_ends_are_learnt(tmp_path, tokenizer, template, answers):
    tokenizer.chat_template, system = template, [{"role": "system", "content": "Be brief."}]
    chats = [system + CHATS[0] + CHATS[1], CHATS[2] + CHATS[30] + CHATS[4][:1]]
    tokens = tokens_of(saved(tmp_path, jsonl(chats).encode(), "a.jsonl"), tokenizer, 200)
    said = [[m["content"] for m in chat if m["role"] == "assistant"] for chat in chats]
    assert learnt(tokens, tokenizer) == [each.format(*two) for two in said for each in answers]
    whole = tokenizer.apply_chat_template(chats[0], return_dict=False)
    assert tokens.batch([len(answers) - 1])[0][0].tolist() == whole[:-1]


def test_chats_that_are_cut_or_left_out_are_counted(tmp_path, tokenizer):
    def long(k):
        return [
            m | {"content": m["content"] * (50 if j == k else 1)} for j, m in enumerate(CHATS[0])
        ]

    path = saved(tmp_path, jsonl([*CHATS[:2], long(0), long(1), CHATS[0][:1]]).encode(), "a.jsonl")
    summary = tokens_of(path, tokenizer, 64).summary
    assert (summary.examples, summary.longest) == (3, 65)
    assert [remark.split(", line ")[1] for remark in summary.remarks] == ["3.", "4.", "5."]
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
