"""Putting a chat through the model's template, and marking the tokens of its answers."""

import os
from collections.abc import Iterator
from typing import Any

from ..records import Chat
from .pretrained import opening_tokens

#: For a model that has none. Adding '' makes a message without content an error.
_PLAIN_TEMPLATE = (
    "{% for message in messages %}{{ message.role | capitalize }}:\n{{ message.content + '' }}"
    "{{ (eos_token or '') if message.role == 'assistant' else '' }}{{ '\\n\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ 'Assistant:\\n' }}{% endif %}"
)

Marked = tuple[list[int], list[bool]]  # tokens, and whether each is learnt


def give_template(tokenizer: Any) -> bool:
    """Give a plain chat template to a tokenizer that has none, and say whether it had none."""
    if lacks_it := not tokenizer.chat_template:
        opening = "{{ bos_token }}" * len(opening_tokens(tokenizer))
        tokenizer.chat_template = opening + _PLAIN_TEMPLATE
    return lacks_it


def mark_answers(tokenizer: Any, chat: Chat) -> Iterator[Marked]:
    """An answer is what the template adds to the prompt that the model would be given for it.

    The chat is usually one example. Some templates rewrite an answer once another turn follows.
    Each such answer ends an example of its own, so that it is learnt as it is written.
    """
    text, spans = "", list[tuple[int, int]]()
    for index in chat.answers:
        prompt = _render(tokenizer, chat, index, is_prompt=True)
        answered = _render(tokenizer, chat, index + 1, is_prompt=False)
        if not answered.startswith(text):
            yield _tokenize(tokenizer, text, spans)
            spans = []
        text = answered
        start = len(os.path.commonprefix([prompt, answered]))  # noqa: RUF071
        spans.append((start, len(answered)))
    if spans:
        yield _tokenize(tokenizer, text, spans)


def _render(tokenizer: Any, chat: Chat, count: int, is_prompt: bool) -> str:
    try:
        return tokenizer.apply_chat_template(
            chat.messages[:count], tools=chat.tools, add_generation_prompt=is_prompt, tokenize=False
        )
    except Exception as error:  # a template may raise anything
        raise ValueError(
            f"{chat.place} does not fit the model's chat template ({error}). Mend or remove it."
        ) from None


def _tokenize(tokenizer: Any, text: str, spans: list[tuple[int, int]]) -> Marked:
    if not tokenizer.is_fast:
        raise ValueError(
            "This model's tokenizer cannot tell where an answer's tokens are, since it has no "
            "tokenizer.json. Use another model, or a column of plain text."
        )
    encoded = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True)
    marks = [
        any(first < max(stop, start + 1) and start < last for first, last in spans)
        for start, stop in encoded["offset_mapping"]
    ]
    return encoded["input_ids"], marks
