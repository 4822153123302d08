"""Error feedback that mixes this round's parameters, not their images.

An image trails its parameters, so `ErrorFeedback` pulls the agents together late. At the largest
rate that DDP can bear, that delay costs more than all the compression noise. Image plus message is
an unbiased estimate of the parameters as they are now, so mix that:

    Q_k  = Q(x_k - h_k)
    x_k += zeta (C (h + Q))_k
    h_k += Q_k / (1 + 4 omega)

On average this is the uncompressed round, and the agents' mean still takes in no noise. The price
is more noise around that mean. `overlap` mixes the previous round's estimates.
"""

from torch import Tensor

from ..parameters.layout import Chunk
from ..theory.systems import fresh_rate
from .base import Coefficients
from .error_feedback import ErrorFeedback


class FreshMixing(ErrorFeedback):
    def rate(self, sender: int) -> float:
        return fresh_rate(list(self._omegas.values()))

    def seen(self, chunk: Chunk, mixed: Tensor) -> Tensor:
        """C (h + Q). `image_gap` has already taken in `mixed`, which is `rate` times C Q."""
        return mixed.mul_(1 / self.rate(self._agent) - 1).add_(self.image_gap[chunk.index])

    def coefficients(self) -> Coefficients:
        fresh_pull = self.zeta * (1 / self.rate(self._agent) - 1)
        return super().coefficients()._replace(fresh_pull=fresh_pull)
