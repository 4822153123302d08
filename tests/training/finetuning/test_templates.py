"""Every chat template that TRL ships learns what a record says, or refuses the record."""

import collections
import importlib.util
import json
import re
from pathlib import Path

import pytest
from tokenizers import AddedToken

from actc_torch.training.finetuning.chats import STOP
from actc_torch.training.finetuning.tokens import Contexts, Tokenizing
from actc_torch.training.sources import Source
from tests.training.files import saved
from tests.training.finetuning.models import assistant, user

FOLDER = Path(importlib.util.find_spec("trl").origin).with_name("chat_templates")
TEMPLATES = {file.stem: file.read_text(encoding="utf-8") for file in sorted(FOLDER.glob("*.jinja"))}
TAG = re.compile(r"<\|\w+\|?>|<\w+\|>|<\uff5c[^<>\s]+\uff5c>|<\w+_of_\w+>|\[/?[A-Z_]{4,}\]|</s>")
#: Where the models that these templates belong to stop.
TURN_ENDS = [
    *("<|im_end|>", "<|eot_id|>", "<end_of_turn>", "<turn|>", "<|tool_response>", "<|end|>"),
    *("<\uff5cend\u2581of\u2581sentence\uff5c>", "<|END_OF_TURN_TOKEN|>", "<end_of_utterance>"),
]


def call(name, arguments, **more):
    return {"function": {"name": name, "arguments": arguments}, **more}


def result(text, **more):
    return {"role": "tool", "content": text, **more}


def calling(arguments):
    asking = assistant("", tool_calls=[call("weather", arguments, id="call_1")])
    return [SYSTEM, user("Ask1?"), asking, result("Ask2", tool_call_id="call_1"), assistant("Say2")]


def described(name, parameter):
    properties = {parameter: {"type": "string", "description": "A name"}}
    schema = {"type": "object", "properties": properties, "required": [parameter]}
    return {"name": name, "description": "Ask7 for it", "parameters": schema}


# The words that begin with "Ask" are only read, and those with "Say" are learnt, in their order.
SYSTEM = {"role": "system", "content": "Ask0 briefly."}
TOOLS = [{"type": "function", "function": described("weather", "city")}, described("play", "song")]
CHATS = {
    "system": [SYSTEM, user("Ask1?"), assistant("Say1.")],
    "turns": [SYSTEM, user("Ask1?"), assistant("Say1."), user("Ask2?"), assistant("Say2.")],
    "thought": [
        *(user("Ask1?"), assistant("<think>\nSay1\n</think>\n\nSay2.")),
        *(user("Ask2?"), assistant("Say4.", reasoning_content="Say3")),
    ],
    "dict": calling({"city": "Say1"}),
    "json": calling('{"city": "Say1"}'),
    "two calls": [
        user("Ask1?"),
        assistant(None, tool_calls=[call("play", {"song": f"Say{k}"}) for k in (1, 2)]),
        *(result("Ask2"), result("Ask3"), assistant("Say3.")),
    ],
}  # fmt: skip
WITH_TOOLS = {"dict", "json", "two calls"}
# These name `tool_calls`, but render none, or none in a message that Transformers can pass.
WITHOUT_CALLS = re.compile(r"deepseek_r1_distill|deepseekv3_v3|mistral_v2")
WITH_ONE_CALL = re.compile(r"llama3_[12]|gptoss")


def can_express(name, kind):
    has_calls = "tool_calls" in TEMPLATES[name] and not WITHOUT_CALLS.match(name)
    return kind not in WITH_TOOLS or (
        has_calls and not (kind == "two calls" and WITH_ONE_CALL.match(name))
    )


@pytest.fixture(scope="module")
def tagged(tiny):
    import transformers

    tokenizer = transformers.AutoTokenizer.from_pretrained(tiny, bos_token="<s>")
    tags = {tag for text in TEMPLATES.values() for tag in TAG.findall(text)} | {*TURN_ENDS}
    tokenizer.add_tokens([AddedToken(tag, special=True) for tag in sorted(tags)], True)
    return tokenizer


def read(tokenizer, tokenizing, source):
    """All that the model reads, and each run of tokens that it learns, without its last token."""
    shown, runs = [], []
    for example in tokenizing.examples([source]):
        shown.append(tokenizer.decode([~t if t < 0 else t & ~STOP for t in example.tolist()]))
        cut = "".join("-" if token < 0 else "x" for token in example)
        runs += [example[found.start() : found.end()].tolist() for found in re.finditer("x+", cut)]
    return shown, runs


def check(tokenizer, stops, kind, shown, runs):
    record = json.dumps(CHATS[kind])
    learnt = [tokenizer.decode(run[:-1]) for run in runs]
    assert len(learnt) == record.count('"assistant"')
    assert re.findall(r"(?:Ask|Say)\d", " ".join(learnt)) == sorted(re.findall(r"Say\d", record))
    for word in re.findall(r"Ask\d", record) + ["Ask7"] * (kind in WITH_TOOLS):
        assert word in shown[-1]
    assert not re.search(r"""\\"|null|None|'(type|city)'|"(type|thinking)": "t""", " ".join(learnt))
    for run in runs:
        assert (run[-1] in stops or run[-1] & STOP) and set(stops).isdisjoint(run[:-1])
    assert all(text.count("<s>") <= 1 for text in shown)
    assert all(text.count("<think>") <= text.count("</think>") <= 1 for text in learnt)


def test_each_template_is_right_or_refuses_what_it_cannot_express(tagged, tmp_path):
    sources, outcomes = {}, collections.Counter()
    for kind, messages in CHATS.items():
        row = {"messages": messages, "tools": TOOLS if kind in WITH_TOOLS else None}
        sources[kind] = Source(saved(tmp_path, json.dumps(row).encode(), kind), "json")
    for name, template in TEMPLATES.items():
        ends = [end for end in TURN_ENDS if end in template and not name.startswith("gptoss")]
        # A base model stops only at its EOS. A chat model also stops at the end of a turn.
        for stops in dict.fromkeys([(0,), (0, *tagged.convert_tokens_to_ids(ends))]):
            tagged.chat_template, found = template, {}
            tokenizing = Tokenizing(tagged, list(stops), Contexts(9999, 9999))
            for kind, source in sources.items():
                try:
                    found[kind] = read(tagged, tokenizing, source)
                except ValueError as error:
                    assert not can_express(name, kind), (name, kind, error)
                    assert "line 1 does not fit the model's chat template: it " in str(error)
                    continue
                try:
                    check(tagged, stops, kind, *found[kind])
                except AssertionError as error:
                    raise AssertionError(name, kind, found[kind][0]) from error
            assert found.get("dict") == found.get("json")
        outcomes["right for all chats" if len(found) == len(CHATS) else "refuses some"] += 1
        outcomes["pairs right"] += len(found)
        outcomes["pairs refused"] += len(CHATS) - len(found)
    assert outcomes["right for all chats"] > 100
    print(dict(outcomes))


@pytest.mark.parametrize(
    ("name", "kind", "ending"),
    [
        ("llama3_1", "json", '\n\n[{"name": "weather", "parameters": {"city": "Say1"}}<|eot_id|>]'),
        ("qwen2_5", "json", '\n[<tool_call>\n{"name": "weather", "arguments": {"city": "Say1"}}\n'),
        ("qwen3", "thought", "assistant\n[<think>\nSay3\n</think>\n\nSay4.<|im_end|>]"),
        ("gemma", "system", "\nAsk0 briefly.\n\nAsk1?<end_of_turn>\n<start_of_turn>model\n["),
        ("gemma4", "thought", "<|turn>model\n[<|channel>thought\nSay3\n<channel|>Say4.<turn|>]"),
        ("mistral_nemo", "turns", "Say1.<end>[INST]Ask0 briefly.\n\nAsk2?[/INST][Say2.<end>]"),
        ("phi3", "turns", "\n[Say1.<|end|>]\n<|user|>\nAsk2?<|end|>\n<|assistant|>\n["),
        ("deepseek_r1_distill", "thought", "\uff5c><think>\n[Say1\n</think>\n\nSay2.<\uff5cend"),
        ("deepseek_r1_distill", "system", "\uff5c><think>\n[\n</think>\n\nSay1.<\uff5cend"),
        ("deepseekv3_v5", "thought", "\uff5c><think>[Say3\n</think>\n\nSay4.<\uff5cend"),
        ("glm4_7", "dict", "</arg_value></tool_call><|observation|>]"),
        ("smollm3", "system", "Today Date: 01 January 2025\n"),
    ],
)  # fmt: skip
def test_known_templates_give_the_exact_text(tagged, tmp_path, name, kind, ending):
    """What is learnt stands in square brackets."""
    tagged.chat_template = TEMPLATES[name]
    ends = [*TURN_ENDS, *["<|user|>", "<|observation|>"] * name.startswith("glm")]
    tokenizing = Tokenizing(tagged, [0, *tagged.convert_tokens_to_ids(ends)], Contexts(9999, 9999))
    source = Source(saved(tmp_path, json.dumps({"messages": CHATS[kind]}).encode()), "json")
    text, was_learnt = "", False
    for token in (t for example in tokenizing.examples([source]) for t in [*example.tolist(), ~0]):
        text += "]["[token >= 0] * (was_learnt != (token >= 0)) + tagged.decode(max(token, ~token))
        was_learnt = token >= 0
    assert ending in text


@pytest.mark.parametrize("name", ["llama3_1", "qwen3", "gemma3", "mistral_7b_v0_3", "deepseekv3"])
def test_an_answer_follows_the_tokens_that_inference_gives(tagged, tmp_path, name):
    tagged.chat_template, tools = TEMPLATES[name], None if name == "gemma3" else TOOLS[:1]
    row = json.dumps({"messages": CHATS["turns"], "tools": tools}).encode()
    tokenizing = Tokenizing(tagged, [0], Contexts(9999, 9999))
    *_, example = tokenizing.examples([Source(saved(tmp_path, row), "json")])
    prompt = tagged.apply_chat_template(
        CHATS["turns"][:-1], tools, add_generation_prompt=True, return_dict=False
    )
    assert [~t if t < 0 else t & ~STOP for t in example[: len(prompt)].tolist()] == prompt
    assert example[len(prompt) - 1] < 0 <= min(example[len(prompt) :])
