"""The ready-made trainer behind `actc train`, for image classifiers and small language models.

`trainer.py` has one agent's loop, `config.py` its settings, and `run_folder.py` its output folder.
The loop trains a `Task` (`task.py`), which is either `image_task.py` or `text_task.py`.

For images, `datasets.py` loads the data, with `image_folder.py`, `folder_splits.py` and `images.py`
for a folder of files. `examples.py` holds the data, `splits.py` divides it, `models.py` builds the
model, and `classifier.py` saves it.

For text, `text_files.py` decodes the files, `corpus.py` cuts them into windows, `gpt.py` is the
model, and `gpt_file.py` saves it. `loading.py` loads either kind of model.
"""
