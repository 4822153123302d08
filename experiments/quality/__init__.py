"""Quality against bytes sent, for wrap and its peers, with every method tuned but ours."""
