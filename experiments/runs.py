"""A benchmark's single runs, each kept in a file as it ends, so that it can be interrupted."""

import json

from . import reports


class Runs:
    def __init__(self, arguments, name):
        self.folder, self.name = reports.output_folder(arguments), name
        self._path = self.folder / f"{name}.jsonl"
        if arguments.quick or not self._path.exists():
            self._path.write_text("")
        self._known = dict(map(json.loads, self._path.read_text().splitlines()))

    def __contains__(self, key):
        return key in self._known

    def result(self, key, make):
        if key not in self._known:
            self._known[key] = make()
            with self._path.open("a") as file:
                print(json.dumps([key, self._known[key]]), file=file)
        return self._known[key]

    def publish(self, header, rows):
        reports.publish(self.folder, self.name, reports.table(header, rows))
