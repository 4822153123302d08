"""For one answer of a chat: the prompt that inference gives, and the text that should follow it.

Both come from the model's template, and both are checked against the record.
"""

import json
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..messages import Chat, Message
from .templates import Template, TemplateError, split_thought

_MARK = "Xqzwy"
_UNIT = re.compile(r"<[^<>\s]*>|\[/?[A-Z_]+\]|.", re.S)  # a tag, or a character
_FLAGS = re.compile("/(?:no_?)?think|/system_override")  # that templates take out of a prompt


class Turn(NamedTuple):
    """One answer, as the model is to see it and to write it."""

    messages: list[Message]  # that the prompt was made from
    thinks: bool
    prompt: str
    answer: str
    end: int  # of what the record says, in `answer`


def find_turn(template: Template, chat: Chat, index: int) -> Turn:
    """Raises TemplateError if the template cannot express the chat up to that answer."""
    before, message = chat.messages[:index], chat.messages[index]
    try:
        return _turn(template, chat, before, message)
    except TemplateError:
        if (merged := _without_system(before)) == before:
            raise
    return _turn(template, chat, merged, message)


def _without_system(messages: list[Message]) -> list[Message]:
    """A template that has no place for a system prompt gets it before the user's next words."""
    merged, held = [], list[Message]()
    for message in messages:
        if message["role"] in ("system", "developer"):
            held.append(message)
        elif message["role"] == "user":
            texts = [each["content"] for each in (*held, message) if each["content"]]
            merged.append(message | {"content": "\n\n".join(texts)})
            held = []
        else:
            merged.append(message)
    return merged + held


def _turn(template: Template, chat: Chat, before: list[Message], message: Message) -> Turn:
    thought, content = split_thought(message)
    if content.lstrip().startswith("<think>") and "</think>" not in content:
        raise TemplateError("an answer's reasoning has no </think>, so it may have been cut off")
    prompt = template.render(chat, before, bool(thought), is_prompt=True)
    _check_prompt(chat, before, prompt)
    opener, closer = template.brackets
    is_open, is_closed = (prompt.rstrip().endswith(each.strip()) for each in template.brackets)
    if thought and is_closed:
        raise TemplateError("it leaves no room for the answer's reasoning")

    def written(text: str) -> str:
        return _continuation(template, chat, before, message | {"content": text}, prompt)

    text = message["content"]
    if is_open or is_closed or template.has_thoughts:
        text = content
    elif thought and "reasoning_content" in message:
        text = f"{opener}{thought}{closer}{content}"
    message = message | {"reasoning_content": thought}
    answer = written(text)
    if thought and _find(answer, [thought, content.strip()]) is None:  # the template has cut it
        rest = written(content).removeprefix(opener.strip())
        rest = re.sub(rf"\A\s*{re.escape(closer.strip())}\s*", "", rest)
        answer = f"{opener * (not is_open)}{thought}{closer}{rest}"
    elif is_open and closer.strip() not in answer:
        answer = closer + answer
    if is_open and answer.count(opener.strip()) > (thought + content).count(opener.strip()):
        raise TemplateError("it begins the answer's reasoning twice")
    return Turn(before, bool(thought), prompt, answer, _check_answer(message, answer))


def _continuation(
    template: Template, chat: Chat, before: list[Message], message: Message, prompt: str
) -> str:
    """What the template writes for `message`, beyond the prompt for it."""
    thinks = bool(message["reasoning_content"])
    whole = template.render(chat, [*before, message], thinks, is_prompt=False)
    if whole.startswith(prompt):
        return whole[len(prompt) :]
    # The template moves earlier text, or its prompt begins a thought. Compare only the ends.
    marked = [*before[:-1], before[-1] | {"content": before[-1]["content"] + _MARK}]
    asked, answered = (
        _UNIT.findall(template.render(chat, messages, thinks, is_prompt).partition(_MARK)[2])
        for messages, is_prompt in ((marked, True), ([*marked, message], False))
    )
    shared = len(os.path.commonprefix([asked, answered]))  # noqa: RUF071
    surplus = "".join(asked[shared:])
    for bracket in template.brackets:
        surplus = surplus.replace(bracket.strip(), "")
    if surplus.strip():
        raise TemplateError(f"its answer does not follow its prompt, which ends in {surplus!r:.60}")
    return "".join(answered[shared:])


def _check_prompt(chat: Chat, before: list[Message], prompt: str) -> None:
    for k, message in enumerate(before, 1):
        content, calls = split_thought(message)[1], message.get("tool_calls")
        if calls or message["role"] == "tool":
            is_there = _find_words(prompt, _calls_in(message) if calls else content) is not None
        else:
            is_there = all(part.strip() in prompt for part in _FLAGS.split(content))
        if not is_there:
            what = "tool calls" if calls else f"{message['role']}'s text"
            raise TemplateError(f"it leaves out the {what} of message {k}")
    for tool in chat.tools or ():
        described = [tool["function"].get(name) for name in ("name", "description")]
        if _find_words(prompt, described) is None:
            raise TemplateError("it leaves out the descriptions of the tools")


def _check_answer(message: Message, answer: str) -> int:
    """Return where the last thing that the message says ends in `answer`."""
    thought, content = split_thought(message)
    if (end := _find(answer, [thought, content.strip()])) is None:
        beside = " beside a tool call" * ("tool_calls" in message)
        raise TemplateError(f"it leaves out or changes an answer's text{beside}")
    for call in _calls_in(message):
        if (stop := _find_words(answer, call)) is None:
            raise TemplateError(f"it leaves out the call of {call[0]!r:.40}, or its arguments")
        end = max(end, stop)
    return end


def _calls_in(message: Message) -> list[list[Any]]:
    functions = (call["function"] for call in message.get("tool_calls", ()))
    return [[each["name"], each["arguments"]] for each in functions]


def _find(text: str, parts: list[str]) -> int | None:
    """Where the last of `parts` ends, if `text` has them all in that order."""
    end = 0
    for part in parts:
        if (start := text.find(part, end)) < 0:
            return None
        end = start + len(part)
    return end


def _find_words(text: str, value: Any) -> int | None:
    """Like `_find`, for a structure that each template quotes and orders in its own way."""
    end = 0
    for word in set(_words(value)):
        spelt = word if word in text else json.dumps(word)[1:-1]
        if (start := text.find(spelt)) < 0:
            return None
        end = max(end, start + len(spelt))
    return end


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list | tuple):
        for each in value.items() if isinstance(value, dict) else value:
            yield from _words(each)
    elif value is not None and not isinstance(value, bool):
        yield from re.findall(r"\w+", str(value))
