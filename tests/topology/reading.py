"""Reading a graph from a file's content."""

from actc_torch import Topology


def read(tmp_path, content, name="graph.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Topology.from_file(path)
