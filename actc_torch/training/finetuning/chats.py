"""Turning a chat into examples: each answer's tokens, after the prompt that inference gives.

The prompt and the text that should follow it both come from the model's template, and both are
checked against the record.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..messages import Chat, Message
from .templates import Template, TemplateError, split_thought

_MARK = "Xqzwy"
_UNIT = re.compile(r"<[^<>\s]*>|\[/?[A-Z_]+\]|.", re.S)  # a tag, or a character
_FLAGS = re.compile("/(?:no_?)?think|/system_override")  # that templates take out of a prompt
#: Set in a stored token, it means that the model is to stop in that token's place.
STOP = 1 << 30
_WIDEST_TOKEN = 256  # characters
_JOINT = 64  # characters before a text that may change how it is tokenized


# ---- one answer, as text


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


# ---- a chat, as tokens


class Answer(NamedTuple):
    """Tokens as they are stored: one that is not learnt is inverted."""

    prompt: list[int]
    tokens: list[int]  # the last is a stop token


class _Piece(NamedTuple):
    """A part of an answer whose tokens are all treated alike."""

    text: str
    is_learnt: bool = True
    is_plain: bool = False  # even if it spells a special token


def _one_of(texts: Iterable[str]) -> re.Pattern[str]:
    return re.compile("|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)")


class ChatTokenizer:
    """`stops` are the tokens at which the pretrained model stops.

    If the template ends an answer with another token, the model learns the first of `stops` in
    its place. A base model has never written that other token, and LoRA could not teach it to.
    """

    def __init__(self, tokenizer: Any, stops: list[int]) -> None:
        if not stops:
            raise ValueError(
                "This model has no end token, so it could not learn to end an answer. Give its "
                "tokenizer an eos_token, or use another model."
            )
        self._tokenizer, self._template, self._stop = tokenizer, Template(tokenizer), stops[0]
        self._stops = dict(zip(tokenizer.convert_ids_to_tokens(stops), stops, strict=True))
        self._any_stop = _one_of(self._stops)
        special = {t.content: k for k, t in tokenizer.added_tokens_decoder.items() if t.special}
        brackets = "".join(self._template.brackets)
        frame = [t for t in special if t in self._template.sample and t not in brackets]
        self._any_frame = _one_of([*frame, *self._stops, *filter(None, [tokenizer.eos_token])])
        ending = self._template.ending
        first = None if self._any_stop.search(ending) else _one_of(special).search(ending)
        #: The template's own end of an answer, if the model does not stop there yet.
        self.new_stops = [special[first[0]]] if first else []
        ends = _one_of([*self._stops, *([first[0]] if first else [])]).pattern
        self._written_end = re.compile(rf"(?:(?:{ends})\s*)+\Z")

    def answers(self, chat: Chat, context: int) -> Iterator[Answer | None]:
        """None stands for an answer that, with its prompt, is longer than the context."""
        chat = chat._replace(messages=[*map(self._without_end, chat.messages)])
        for index in chat.answers:
            try:
                yield self._answer(chat, index, context)
            except TemplateError as error:
                raise ValueError(
                    f"{chat.place} does not fit the model's chat template: {error}. Change or "
                    "remove that chat, or fine-tune a model whose template can express it."
                ) from None

    def join(self, example: list[int], answer: Answer) -> list[int] | None:
        """The example with one more answer, if that answer's prompt begins with the example."""
        count = len(example) - 1
        given = [~token if token < 0 else token & ~STOP for token in example]
        if len(answer.prompt) <= count or answer.prompt[:count] != given[:count]:
            return None
        if (last := answer.prompt[count]) != given[count]:
            if given[count] != self._stop:
                return None
            last |= STOP
        return [*example[:count], last, *(~t for t in answer.prompt[count + 1 :]), *answer.tokens]

    def _without_end(self, message: Message) -> Message:
        """Some data sets end each answer with the end token, which the template adds again."""
        if message["role"] != "assistant" or not self._any_frame.search(message["content"]):
            return message
        return message | {"content": self._written_end.sub("", message["content"])}

    def _answer(self, chat: Chat, index: int, context: int) -> Answer | None:
        turn, message = find_turn(self._template, chat, index), chat.messages[index]
        if len(turn.prompt) + len(turn.answer) > _WIDEST_TOKEN * context:
            return None
        said = str([message.get(name) for name in ("content", "reasoning_content", "tool_calls")])
        text, stop = self._until_stop(turn, message, said)
        if getattr(self._tokenizer, "sanitize_control_tokens", False):
            as_tokens = {"tokenize": True, "return_dict": False}
            prompt = self._template.render(chat, turn.messages, turn.thinks, True, **as_tokens)
        else:
            prompt = self._encode(turn.prompt)
        tokens, before = list[int](), turn.prompt
        for piece in self._pieces(text, message, said):
            more = self._encode_after(before[-_JOINT:], piece)
            tokens += more if piece.is_learnt else [~token for token in more]
            before = piece.text
        self._check_tokens(turn, prompt, tokens)
        return Answer(prompt, [*tokens, stop]) if len(prompt) + len(tokens) <= context else None

    def _until_stop(self, turn: Turn, message: Message, said: str) -> tuple[str, int]:
        """The answer's text, and the token that ends it."""
        quoted = len(self._any_stop.findall(said))
        if found := list(self._any_stop.finditer(turn.answer))[quoted:]:
            if found[0].start() < turn.end:
                raise TemplateError(f"the model would stop at {found[0][0]}, within an answer")
            return turn.answer[: found[0].start()], self._stops[found[0][0]]
        # Some models stop at the token that begins the next message.
        following = self._any_stop.search(self._template.between["tool_calls" in message])
        stop = self._stops[following[0]] if following else self._stop
        return turn.answer.removesuffix(self._template.ending), stop

    def _pieces(self, text: str, message: Message, said: str) -> Iterator[_Piece]:
        """Where an answer spells a token that frames a turn, it means those characters."""
        quoted = set(self._any_frame.findall(said))
        if odd := [token for token in quoted if text.count(token) > said.count(token)]:
            raise TemplateError(f"an answer quotes {odd[0]}, which the template puts there too")
        for part in _parts(text, message.get("parts", ())):
            cut = re.split(f"({_one_of(quoted).pattern})", part.text) if quoted else [part.text]
            for k, each in enumerate(cut):
                yield from [_Piece(each, part.is_learnt, is_plain=k % 2 == 1)] * bool(each)

    def _encode(self, text: str, is_plain: bool = False) -> list[int]:
        return self._tokenizer.encode(text, add_special_tokens=False, split_special_tokens=is_plain)

    def _encode_after(self, before: str, piece: _Piece) -> list[int]:
        """A text's tokens depend on what precedes it, but none may reach back into that."""
        for anchor in (before, "\n", "0", "."):
            start, whole = (self._encode(anchor + t, piece.is_plain) for t in ("", piece.text))
            if whole[: len(start)] == start:
                return whole[len(start) :]
        return self._encode(piece.text, piece.is_plain)

    def _check_tokens(self, turn: Turn, prompt: list[int], tokens: list[int]) -> None:
        if not prompt:
            raise TemplateError("it gives an empty prompt")
        if not set(self._stops.values()).isdisjoint(tokens):
            raise TemplateError("an answer quotes a token at which the model stops")
        unknown = self._tokenizer.unk_token
        is_known = not unknown or unknown in self._stops or unknown in turn.prompt + turn.answer
        if not is_known and self._tokenizer.unk_token_id in (*prompt, *tokens):
            raise TemplateError("its tokenizer lacks some of the chat's characters")


def _parts(text: str, parts: Iterable[tuple[str, bool]]) -> Iterator[_Piece]:
    """`text`, cut around the parts of its content that are not learnt."""
    done = end = 0
    for part, is_learnt in parts:
        if (start := text.find(part := part.strip(), end)) < 0:
            raise TemplateError("it changes an answer of which only a part is to be learnt")
        end = start + len(part)
        if part and not is_learnt:
            start = done + len(text[done:start].rstrip(" "))  # a space belongs to the next word
            yield from (_Piece(text[done:start]), _Piece(text[start:end], is_learnt=False))
            done = end
    yield _Piece(text[done:])
