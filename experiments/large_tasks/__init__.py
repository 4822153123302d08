"""Quality at 0.1 bits on larger tasks: two fine-tunes, and a pretraining with subwords."""
