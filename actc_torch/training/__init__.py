"""The ready-made trainer behind `actc train`, for language models and image classifiers.

`trainer.py` has one agent's loop, and is the file to read first. The loop trains a `Task`
(`task.py`), which is `image_task.py`, `text_task.py` or the one in `finetuning/`. `checks.py` finds
bad input before any agent starts. The agents then agree on a `recipe.py` and a `division.py`.

Images come through `datasets.py`. Text comes through `sources.py`, which reads files into the rows
of `tables.py`, and those into the texts and chats of `records.py`. For the built-in model of
`gpt.py`, `corpus.py` cuts the text into windows.
"""
