"""Runs every notebook in this folder. With --save, it stores their outputs."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

SAVE = "--save" in sys.argv


def run(path: Path) -> str:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if SAVE:
        for cell in notebook.cells:  # Progress bars mean nothing afterwards.
            if "outputs" in cell:
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
    return path.name


def main() -> None:
    # Outputs that are stored may show timings, so then each notebook has the machine to itself.
    with ProcessPoolExecutor(1 if SAVE else min(os.cpu_count() or 1, 2)) as workers:
        for name in workers.map(run, sorted(Path(__file__).parent.glob("*.ipynb"))):
            print(name, flush=True)


if __name__ == "__main__":
    main()
