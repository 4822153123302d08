"""Fine-tuning a pretrained causal language model of Transformers, in full or with LoRA.

`task.py` is what the trainer runs. `hub.py` fetches the model's files, and `pretrained.py` loads
and saves them. `templates.py` renders a chat, `chats.py` finds its answers, and `tokens.py` keeps
the examples on disk. Transformers and PEFT are imported only when they are used.
"""
