"""The wrapped optimizer: stepping it, what it keeps, and what cannot be wrapped."""
