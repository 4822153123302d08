"""Fresh mixing: error feedback that mixes estimates of the parameters as they are in this round.

An image trails its parameters, so `ErrorFeedback` pulls the agents together late. At the largest
rate that DDP can bear, that delay costs more than all the compression noise. Image plus message is
an unbiased estimate of the parameters as they are now, so mix that:

    Q_k  = Q(x_k - h_k)
    x_k += zeta (C (h + Q))_k
    h_k += Q_k / (1 + 4 omega)

On average this is the uncompressed round, and the agents' mean still takes in no noise. The price
is more noise around that mean. `overlap` mixes the previous round's estimates.
"""

from ...theory.systems import fresh_rate
from .error_feedback import ErrorFeedback


class FreshMixing(ErrorFeedback):
    """Error feedback that pulls towards C (h + Q), with one rate for every agent's image."""

    _is_fresh = True

    def _rate(self, sender: int) -> float:
        return fresh_rate(list(self._omegas.values()))
