"""Quality at the bits that real jobs have: `wrap` with a `bit_budget`, against DDP."""
