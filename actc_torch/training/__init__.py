"""The ready-made trainer behind `actc train`, for language models and image classifiers.

`trainer.py` has one agent's loop, `config.py` its settings, and `run_folder.py` its output folder.
`checks.py` finds bad input before any agent starts,
`agreement.py` compares the agents' settings, and `progress.py` shows the loop's figures. The loop
trains a `Task` (`task.py`), which is `image_task.py`, `text_task.py` or the one in `finetuning/`.

For images, `datasets.py` loads the data, with `image_folder.py`, `folder_splits.py` and `images.py`
for a folder of files. `examples.py` holds the data, `splits.py` divides it, `models.py` builds the
model, and `classifier.py` saves it.

For text, `sources.py` finds the files and `text_files.py` decodes them. `tables.py` reads a table's
rows, `columns.py` chooses its column, and `records.py` makes texts and chats of it. `order.py`
shuffles. For the built-in model, `corpus.py` cuts the text into windows, `gpt.py` is the model, and
`gpt_file.py` saves it. `loading.py` loads any kind of model.
"""
