"""The passes of `Staggered`: in the fused kernels, or else in plain torch."""

from collections.abc import Sequence

from ..backends.messages import Message, decode_and_sum
from ..parameters.layout import Chunk
from .passes import Passes
from .staggered import Staggered


class StaggeredPasses(Passes):
    recursion: Staggered

    def after_sending(self) -> None:
        recursion = self.recursion
        recursion.count_step()
        for chunk, guess in zip(recursion.layout.chunks, recursion.guess, strict=True):
            if len(guess):
                self._add(chunk, guess, 1.0)

    def nudge(self) -> None:
        if self.recursion.layout.follow():
            self.after_sending()
            self.recursion.layout.note_change()

    def apply(
        self,
        chunk: Chunk,
        now: int,
        arriving: int | None,
        messages: Sequence[Message],
        own: Message | None,
    ) -> None:
        is_late = self.recursion.delay > 0  # then the arrival frees the place for these steps
        if own and not is_late:
            self._set_aside(chunk, now)
        if arriving is not None:
            self._replace_by_mean(chunk, arriving, now - arriving, messages)
        if own and is_late:
            self._set_aside(chunk, now)

    def _set_aside(self, chunk: Chunk, round_: int) -> None:
        recursion = self.recursion
        if not (part := recursion.part(chunk, round_)).size:
            return
        sent = recursion.sent(part, round_)
        (self._kernels_for(part) or recursion).set_aside(part, sent)

    def _replace_by_mean(
        self, chunk: Chunk, round_: int, age: int, messages: Sequence[Message]
    ) -> None:
        recursion = self.recursion
        if not (part := recursion.part(chunk, round_)).size:
            return
        sent, shares = recursion.sent(part, round_), recursion.count_arrival(part, age)
        if kernels := self._kernels_for(part, messages):
            kernels.replace_by_mean(part, sent, messages, shares)
        else:
            recursion.replace_by_mean(part, sent, *decode_and_sum(part, messages), *shares)

    def hand_over(self) -> None:
        for part, guess, shares in self.recursion.guesses_in_use():
            self._add(part, guess, -shares)
