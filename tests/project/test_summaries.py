"""Every module and class of the package says in its first line what it is."""

import ast

from experiments.processes import ROOT


def test_every_module_and_class_begins_with_a_whole_sentence():
    lacking, checked = [], 0
    for path in sorted(ROOT.glob("actc_*/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Module | ast.ClassDef):
                checked += 1
                if not (ast.get_docstring(node) or "").partition("\n")[0].endswith("."):
                    lacking.append(f"{path.relative_to(ROOT)} {getattr(node, 'name', '')}")
    assert checked > 300 and lacking == []
