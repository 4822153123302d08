"""Spelling a chat in the way that a model's chat template reads, and rendering it.

Templates differ in how they want a content, a thought and a tool call. Each spelling is found by
rendering a small chat whose words are easy to find again.
"""

import datetime
import itertools
import json
import re
from dataclasses import dataclass, replace
from typing import Any

from ..._utils.hashing import fingerprint
from ..messages import Chat, Message
from .pretrained import opening_tokens

#: For a model that has none.
_PLAIN_TEMPLATE = (
    "{% if tools %}{{ 'Tools:\\n' + tools | tojson + '\\n\\n' }}{% endif %}"
    "{% for message in messages %}{{ message.role | capitalize }}:\n{{ message.content }}"
    "{% for call in message.tool_calls or [] %}"
    "{{ '\\n' if message.content or not loop.first else '' }}"
    "{{ '<tool_call>' + call.function | tojson + '</tool_call>' }}{% endfor %}"
    "{{ (eos_token or '') if message.role == 'assistant' else '' }}{{ '\\n\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ 'Assistant:\\n' }}{% endif %}"
)
#: Put before a template that renders tool calls, but not the tools that may be called.
_TOOLS_AS_PROMPT = (
    "{%- if tools -%}{%- set messages = "
    "[{'role': 'system', 'content': 'Tools:\\n' + tools | tojson}] + messages -%}{%- endif -%}"
)
_DATE = datetime.datetime(2025, 1, 1)  # in place of today's, so that equal data gives equal tokens
_FIXED_CLOCK = "{%- macro strftime_now(format) -%}{{- format" + "".join(
    f" | replace('%{code}', '{_DATE.strftime('%' + code.lstrip('-')).lstrip('0' * len(code[1:]))}')"
    for code in (*"aAbBdHIjmMpSyY", "-d", "-m")
) + " -}}{%- endmacro -%}"  # fmt: skip
#: How templates are told that the model is to think.
_THINKING = {"enable_thinking": True, "thinking": True, "thinking_mode": "thinking"}
_BRACKETS = (("<|channel>thought\n", "\n<channel|>"), ("<think>\n", "\n</think>\n\n"))
_THOUGHT = re.compile(r"\s*(?:<think>|(?!.*<think>))(.*?)</think>\s*(.*)", re.S)

# A template that expects a string prints a list or a dict as it is.
_DUMPED = re.compile("""'(type|what)': '|"thinking": """)
_WORD, _OTHER_WORD = "Zyxqw", "Qwzyx"
_QUESTION: Message = {"role": "user", "content": "Hello"}
_ANSWER: Message = {"role": "assistant", "content": _WORD}
_FUNCTION = {"name": "find", "arguments": {"what": _WORD}}
_CALL = _ANSWER | {"content": "", "tool_calls": [{"type": "function", "function": _FUNCTION}]}


class TemplateError(ValueError):
    """A template has raised an error, or does not render what a chat says."""


def split_thought(message: Message) -> tuple[str, str]:
    """A message's reasoning and the rest of its content, wherever the record has them."""
    thought, content = message.get("reasoning_content", ""), message["content"]
    if message["role"] == "assistant" and (found := _THOUGHT.fullmatch(content)):
        thoughts = dict.fromkeys([thought.strip(), found[1].strip()])
        return "\n\n".join(filter(None, thoughts)), found[2]
    return thought.strip(), content


@dataclass(frozen=True)
class _Spelling:
    """How a template wants its messages."""

    has_parts: bool = False  # a content is a list of parts
    thought: str = "inline"  # in the content, or else in a "field" or a "part"
    has_json: bool = False  # a call's arguments are a string
    has_ids: bool = False  # every call has an id of nine characters, as Mistral's need


class Template:
    """A tokenizer's chat template, with the spelling that it reads.

    A template that is missing, or that lacks a place for its tools, is completed in the tokenizer.
    """

    def __init__(self, tokenizer: Any) -> None:
        if not tokenizer.chat_template:
            opening = "{{ bos_token }}" * len(opening_tokens(tokenizer))
            tokenizer.chat_template = opening + _PLAIN_TEMPLATE
        self._tokenizer, self._spelling = tokenizer, _Spelling()
        source = str(tokenizer.chat_template)
        self._knows_developer = "developer" in source
        #: What the model writes around a thought.
        self.brackets = _BRACKETS[_BRACKETS[0][1].strip() not in source]
        self._choose([_ANSWER], has_parts=(False, True))
        self._choose([_ANSWER | {"reasoning_content": _OTHER_WORD}], thought=("field", "part"))
        result: Message = {"role": "tool", "content": _OTHER_WORD}
        self._choose([_CALL, result], has_ids=(False, True), has_json=(False, True))
        #: A chat of one question and one answer, and what follows that answer's last word.
        self.sample = self._probe([_ANSWER], self._spelling)
        self.ending = self.sample.partition(_WORD)[2]
        #: What stands between an answer and the next question, and between a call and its result.
        self.between = [
            self._probe(pair, self._spelling).partition(_WORD)[2].partition(_OTHER_WORD)[0]
            for pair in ([_ANSWER, _QUESTION | {"content": _OTHER_WORD}], [_CALL, result])
        ]
        if self.between[1] and isinstance(tokenizer.chat_template, str) and "tools" not in source:
            tokenizer.chat_template = _TOOLS_AS_PROMPT + source

    def _choose(self, messages: list[Message], **choices: tuple[Any, ...]) -> None:
        words = re.findall(f"{_WORD}|{_OTHER_WORD}", str(messages))
        for values in itertools.product(*choices.values()):
            spelling = replace(self._spelling, **dict(zip(choices, values, strict=True)))
            text = self._probe(messages, spelling)
            if all(word in text for word in words) and not _DUMPED.search(text):
                self._spelling = spelling
                return

    def _probe(self, messages: list[Message], spelling: _Spelling) -> str:
        try:
            return self._apply([_QUESTION, *messages], spelling, options=_THINKING)
        except TemplateError:
            return ""

    @property
    def has_thoughts(self) -> bool:
        """Whether the template has a place of its own for a thought."""
        return self._has_thoughts(self._spelling)

    def _has_thoughts(self, spelling: _Spelling) -> bool:
        return spelling.thought != "inline" or self.brackets != _BRACKETS[1]

    def render(
        self, chat: Chat, messages: list[Message], thinks: bool, is_prompt: bool, **more: Any
    ) -> Any:
        """These `messages`, with the tools of `chat`. It `thinks` if its answer has a thought."""
        options = (_THINKING if thinks else {}) | (chat.options or {}) | more
        options["add_generation_prompt"] = is_prompt
        return self._apply(messages, self._spelling, chat.tools, options)

    def _apply(
        self,
        messages: list[Message],
        spelling: _Spelling,
        tools: Any = None,
        options: dict[str, Any] | None = None,
    ) -> Any:
        spelt = [self._spell(each, spelling) for each in _with_ids(messages, spelling.has_ids)]
        try:
            source = self._tokenizer.get_chat_template(None, tools)
            source = _FIXED_CLOCK * ("strftime_now" in source) + source
            return self._tokenizer.apply_chat_template(
                spelt, tools, **{"tokenize": False} | (options or {}), chat_template=source
            )
        except Exception as error:  # a template may raise anything
            raise TemplateError(f"it says {str(error)[:200]!r}") from None

    def _spell(self, message: Message, spelling: _Spelling) -> Message:
        spelt = {k: v for k, v in message.items() if k not in ("parts", "reasoning_content")}
        if spelt["role"] == "developer" and not self._knows_developer:
            spelt["role"] = "system"
        thought, parts = "", []
        if self._has_thoughts(spelling):
            thought, spelt["content"] = split_thought(message)
        if thought and spelling.thought == "part":
            parts.append({"type": "thinking", "thinking": thought})
        elif thought:
            spelt["reasoning_content"] = thought
        if parts or spelling.has_parts:
            spelt["content"] = [*parts, {"type": "text", "text": spelt["content"]}]
        if spelling.has_json and "tool_calls" in spelt:
            spelt["tool_calls"] = [_with_json(call) for call in spelt["tool_calls"]]
        return spelt


def _with_json(call: dict[str, Any]) -> dict[str, Any]:
    arguments = json.dumps(call["function"]["arguments"], ensure_ascii=False, default=str)
    return call | {"function": call["function"] | {"arguments": arguments}}


def _with_ids(messages: list[Message], has_ids: bool) -> list[Message]:
    """Each result gets the name of the call that it answers, and its id if there is one."""
    linked, waiting, count = [], list[tuple[Any, dict[str, Any]]](), itertools.count()
    for message in messages:
        if calls := message.get("tool_calls"):
            waiting = [(call.get("id"), call) for call in calls]
            for j, (given, call) in enumerate(waiting):
                if has_ids and not re.fullmatch("[a-zA-Z0-9]{9}", given or ""):
                    waiting[j] = given, call | {"id": fingerprint(next(count))[:9]}
            message = message | {"tool_calls": [call for _, call in waiting]}
        elif message["role"] == "tool" and waiting:
            ids = [given for given, _ in waiting]
            answered = message.get("tool_call_id")
            _, call = waiting.pop(ids.index(answered) if answered in ids else 0)
            own = {"tool_call_id": call["id"]} if "id" in call else {}
            message = {"name": call["function"]["name"]} | message | own
        linked.append(message)
    return linked
