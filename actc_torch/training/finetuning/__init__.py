"""Fine-tuning a pretrained causal language model of Transformers, in full or with LoRA.

`hub.py` fetches the model's files, `pretrained.py` loads and samples from them, and `memory.py`
checks that the training will fit. `chats.py` applies the chat template, and `tokens.py` keeps the
tokenized data on disk. `task.py` is what the trainer runs, and `exporting.py` saves the result.
Transformers and PEFT are imported only when they are used.
"""
