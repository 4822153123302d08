"""Bringing a chat's messages and tools, however a format spells them, into Transformers' form."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from .tables import is_empty, normal, parsed, text_of, truth

Message = dict[str, Any]

REASONING = ("reasoning_content", "reasoning", "thinking")
_CALL = "call"  # the role of a message whose content is a tool call
_ROLES = {
    **{role: role for role in ("system", "developer", "user", "assistant", "tool")},
    **{"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"},
    **dict.fromkeys(("function", "observation", "ipython"), "tool"),
    **dict.fromkeys(("tool_response", "function_response"), "tool"),
    **dict.fromkeys(("function_call", "tool_call"), _CALL),
}
# How OpenAI, axolotl and others mark a message, or a part of one, that is not to be learnt.
_SWITCHES = ("weight", "train", "training", "label", "loss")
_MESSAGES = re.compile(r"""\s*\[?\s*\{\s*["'](role|content|from|value)["']\s*:""")
_WRITTEN_CALLS = re.compile(r"(.*?</think>)?\s*(?:<tool_call>)?(.*?)(?:</tool_call>)?\s*", re.S)


class Chat(NamedTuple):
    """A conversation, in the form that a chat template of Transformers takes.

    A message has a `role` and a `content` that is text. An assistant's may have `reasoning_content`
    and `tool_calls`, whose arguments are a dict. If only some of its content is learnt, `parts`
    lists that content as pairs of a text and whether it is learnt.
    """

    place: str
    messages: list[Message]
    answers: list[int]  # the indices of the messages that are learnt
    tools: list[dict[str, Any]] | None = None
    options: dict[str, Any] | None = None  # for the template


def holds_messages(value: Any) -> bool:
    """An answer may be JSON that begins like a message. So a text must have a role and more."""
    if isinstance(value, list):
        return bool(value)
    if isinstance(value, str):
        value = parsed(value) if _MESSAGES.match(value) else None
    first = value[0] if isinstance(value, list) else value
    keys = first.keys() if isinstance(first, dict) else set()
    return bool(keys & {"role", "from"} and keys & {"content", "value", "tool_calls"})


def read_messages(place: str, listed: Any) -> list[Message]:
    """Each still has `is_learnt`, which says whether its own fields let it be learnt."""
    each: list[Any] = [*map(parsed, listed)] if isinstance(listed, list) else [None]
    if not all(isinstance(fields, dict) for fields in each):
        raise ValueError(
            f"{place} holds {listed!r:.60}, which is no text and no list of messages such as "
            '[{"role": "user", "content": "Hello"}]. Mend or remove it.'
        )
    messages: list[Message] = []
    for k, fields in enumerate(each, 1):
        message = _message(f"{place}, message {k}", fields)
        if message["role"] != _CALL:
            messages.append(message)
        elif messages and messages[-1]["role"] == "assistant" and not message["content"]:
            messages[-1]["tool_calls"] = messages[-1].get("tool_calls", []) + message["tool_calls"]
            messages[-1]["is_learnt"] &= message["is_learnt"]
        else:
            messages.append(message | {"role": "assistant"})
    return messages


def _message(place: str, fields: dict[str, Any]) -> Message:
    message = {name: value for name, value in fields.items() if value is not None}
    said, content = message.pop("from", None), message.pop("value", None)
    said, content = message.get("role", said), message.get("content", content)
    if (role := _ROLES.get(normal(str(said)).replace("-", "_"))) is None:
        raise ValueError(f"{place} has the role {said!r}. Use system, user, assistant or tool.")
    calls = [parsed(message.pop(name, None)) for name in ("tool_calls", "function_call")]
    if role == _CALL:
        found = _WRITTEN_CALLS.fullmatch(content) if isinstance(content, str) else None
        content, calls = (found[1] or "", [parsed(found[2])]) if found else ("", [content])
    calls = [each for value in calls if not is_empty(value) for each in _as_list(value)]
    if not calls and (content is None or role == _CALL):
        raise ValueError(f'{place} has no "content". Mend or remove it.')
    if role not in ("assistant", _CALL) and (message.get("train") or message.get("training")):
        raise ValueError(
            f'{place} is marked to be trained on, and has the role "{role}". Only the assistant\'s '
            "answers are learnt. Remove that mark."
        )
    reasoning = [message.pop(name, None) for name in REASONING]
    parts = list(_parts(place, role, content, message.pop("train_detail", None), reasoning))
    message |= {"role": role, "content": "".join(text for text, _ in parts)}
    message["is_learnt"] = role in ("assistant", _CALL) and _is_on(place, message)
    for name in _SWITCHES:
        message.pop(name, None)
    if not all(is_learnt for _, is_learnt in parts):
        message["parts"] = parts
        message["is_learnt"] &= any(is_learnt for _, is_learnt in parts)
    thoughts = dict.fromkeys(text_of(place, each, "The reasoning") for each in reasoning)
    if any(thoughts):
        message["reasoning_content"] = "\n\n".join(filter(None, thoughts))
    if calls:
        message["tool_calls"] = [_call(place, parsed(call)) for call in calls]
    return message


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_on(place: str, fields: dict[str, Any]) -> bool:
    values = {name: truth(fields[name]) for name in _SWITCHES if not is_empty(fields.get(name))}
    for name, value in values.items():
        if value is None and name != "label":
            raise ValueError(
                f'{place} has the "{name}" {fields[name]!r:.40}. An answer is learnt in full or '
                "not at all, so give 1 or 0."
            )
    return False not in values.values()


def _parts(
    place: str, role: str, content: Any, details: Any, reasoning: list[Any]
) -> Iterator[tuple[str, bool]]:
    """The content's texts, and whether each is learnt. Thoughts in it are added to `reasoning`."""
    has_parts = isinstance(content, list) and all(
        isinstance(part, dict) and ("type" in part or "text" in part) for part in content
    )
    is_result = role == "tool" and not (has_parts and all("text" in part for part in content))
    if is_result and isinstance(content, dict | list):
        content, has_parts = json.dumps(content, ensure_ascii=False, default=str), False
    if not has_parts:
        content = _cut(place, content, details) if details else [{"text": content}]
    for part in content:
        kind = part.get("type") or "text"
        if kind in ("thinking", "reasoning"):
            reasoning.append(part.get(kind) or part.get("text"))
        elif kind in ("text", "input_text", "output_text") and "text" in part:
            text = part["text"]
            is_space = isinstance(text, str) and text.isspace() and len(content) > 1
            yield text if is_space else text_of(place, text, "The message"), _is_on(place, part)
        else:
            raise ValueError(
                f"{place} has a part of the type {kind!r:.40}, and only text can be trained on. "
                "Remove that part, or the whole chat if it needs the part."
            )


def _cut(place: str, content: Any, details: Any) -> list[dict[str, Any]]:
    """axolotl's `train_detail` names the characters that are learnt. Its ranges hold both ends."""
    try:
        marks = [False] * len(content)
        for each in details:
            for k in range(each["begin_offset"], min(each["end_offset"] + 1, len(content))):
                marks[k] = bool(each["train"])
    except (TypeError, KeyError, IndexError):
        raise ValueError(
            f'{place} has a "train_detail" that is no list such as [{{"begin_offset": 0, '
            '"end_offset": 8, "train": true}]. Mend or remove it.'
        ) from None
    runs = itertools.groupby(zip(content, marks, strict=True), lambda pair: pair[1])
    return [{"text": "".join(c for c, _ in run), "train": mark} for mark, run in runs]


def _call(place: str, call: Any) -> dict[str, Any]:
    function = parsed(call.get("function") or call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise ValueError(
            f"{place} has the tool call {call!r:.60}, which is not of the form "
            '{"name": "weather", "arguments": {"city": "Oslo"}}. Mend or remove it.'
        )
    given = function.get("arguments", function.get("parameters"))
    arguments = {} if is_empty(given) else parsed(parsed(given))
    if not isinstance(arguments, dict):
        raise ValueError(
            f"{place} calls {function['name']!r:.40} with the arguments {given!r:.60}, which are "
            "no JSON object. Mend or remove it."
        )
    named = {"id": str(call["id"])} if call.get("id") else {}
    return named | {
        "type": "function",
        "function": {"name": function["name"], "arguments": arguments},
    }


def read_tools(place: str, value: Any) -> list[dict[str, Any]] | None:
    """The tools' descriptions. LLaMA-Factory's lack the outer object that templates expect."""
    if is_empty(value) or is_empty(value := parsed(value)):
        return None
    tools = []
    for tool in map(parsed, _as_list(value)):
        function = (tool.get("function") or tool) if isinstance(tool, dict) else None
        if not isinstance(function, dict) or not isinstance(function.get("name"), str):
            raise ValueError(
                f'{place} has the tool {tool!r:.60}, which is no JSON schema with a "name". Mend '
                "it, or describe the tools in the system prompt instead."
            )
        function = {k: v for k, v in _without_nulls(function).items() if k != "type"}
        if "parameters" in function:
            function["parameters"] = parsed(function["parameters"])
        tools.append({"type": "function", "function": function})
    return tools


def _without_nulls(schema: Any) -> Any:
    """A table that was once in Arrow gives each tool the parameters of all tools, as nulls."""
    if isinstance(schema, dict):
        return {k: _without_nulls(v) for k, v in schema.items() if v is not None}
    return [*map(_without_nulls, schema)] if isinstance(schema, list) else schema


def fit_calls(messages: list[Message], tools: list[dict[str, Any]] | None) -> None:
    """Undo what Arrow did to the calls' arguments, where the tool's description tells."""
    schemas = {each["function"]["name"]: each["function"].get("parameters") for each in tools or ()}
    for call in (call["function"] for each in messages for call in each.get("tool_calls", ())):
        if not isinstance(schema := schemas.get(call["name"]), dict):
            continue
        known, arguments = schema.get("properties") or {}, call["arguments"]
        for name, value in list(arguments.items()):
            kind = known[name].get("type") if isinstance(known.get(name), dict) else None
            if value is None and name not in known:
                del arguments[name]
            elif kind == "integer" and isinstance(value, float) and value.is_integer():
                arguments[name] = int(value)
