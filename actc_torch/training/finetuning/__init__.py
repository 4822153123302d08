"""Fine-tuning a pretrained causal language model of Transformers, in full or with LoRA.

`hub.py` fetches the model's files, `pretrained.py` loads and samples from them, `trainable.py`
chooses what is trained, and `memory.py` checks that it will fit. `templates.py` renders a chat,
`turns.py` finds and checks each of its answers, and `chats.py` tokenizes those.
`tokens.py` keeps the examples on disk. `task.py` is what the trainer runs, and `exporting.py` saves
the result. Transformers and PEFT are imported only when they are used.
"""
