"""Fine-tuning a pretrained causal language model of Transformers, in full or with LoRA.

`hub.py` fetches the model's files, `pretrained.py` loads and samples from them, `lora.py` chooses
what is trained, and `memory.py` checks that it will fit. A chat goes through `templates.py`, which
renders it, `turns.py`, which finds and checks each answer, and `chats.py`, which tokenizes that.
`tokens.py` keeps the examples on disk. `task.py` is what the trainer runs, and `exporting.py` saves
the result. Transformers and PEFT are imported only when they are used.
"""
