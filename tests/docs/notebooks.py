"""The example notebook is the example script, cell by cell."""

import re

import nbformat
from nbclient import NotebookClient

from tests.services import ROOT

SCRIPT = ROOT / "examples/python/fit_and_compare.py"
NOTEBOOK = SCRIPT.with_suffix(".ipynb")


def notebook_of_script():
    cells = []
    for kind, text in re.findall(
        r"(?ms)^# %%([^\n]*)\n(.*?)(?=^# %%|\Z)", SCRIPT.read_text(encoding="utf-8")
    ):
        if kind:
            cells.append(nbformat.v4.new_markdown_cell(re.sub(r"(?m)^# ?", "", text).strip()))
        else:
            cells.append(nbformat.v4.new_code_cell(re.sub(r" +# noqa.*", "", text).strip()))
        cells[-1].id = f"cell-{len(cells)}"
    return nbformat.v4.new_notebook(cells=cells)


def executed(notebook, folder):
    resources = {"metadata": {"path": str(folder)}}
    return NotebookClient(notebook, resources=resources, record_timing=False).execute()
