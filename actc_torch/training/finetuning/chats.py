"""Turning a chat into examples: each answer's tokens, after the prompt that inference gives."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..messages import Chat, Message
from .templates import Template, TemplateError
from .turns import Turn, find_turn

#: Set in a stored token, it means that the model is to stop in that token's place.
STOP = 1 << 30
_WIDEST_TOKEN = 256  # characters
_JOINT = 64  # characters before a text that may change how it is tokenized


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
