"""Writing the images and texts that the trainer reads, and reading a table back."""

from PIL import Image

from actc_torch.training.sources import Reading, find_sources


def write_images(root, counts):
    for name, count in counts.items():
        (root / name).mkdir(parents=True)
        for k in range(count):
            colour = (200, 20 + k, 20) if name == "red" else (20, 20 + k, 200)
            Image.new("RGB", (10 + k, 30 - k), colour).save(
                root / name / f"{k}.{'png' if k % 2 else 'JPG'}"
            )


TEXT = "".join(f"Line {k}: the café's “naïve” guests pay 5 € each.\n" for k in range(40))


def saved(folder, data, name="text.txt"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def records(path, **reading):
    sources = find_sources(path, Reading(**reading)).training
    return [record for source in sources for record in source.records()]
