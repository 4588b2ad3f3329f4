"""Run the notebooks, and write them with their outputs as pages: `python -m docs.render_notebooks`.

The pages go to docs/notebooks, which git ignores. The site needs them.
"""

import base64
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nbclient
import nbformat

DOCS = Path(__file__).resolve().parent


def render(path: Path, folder: Path) -> Path:
    """Run a notebook, write its page and its pictures into a folder, and return the page's path."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        resources = {"metadata": {"path": scratch}}
        client = nbclient.NotebookClient(notebook, timeout=600, resources=resources)
        client.execute(env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"})
    folder.mkdir(exist_ok=True)
    page = folder / f"{path.stem}.md"
    page.write_text("\n\n".join(paragraphs(notebook, page)) + "\n", encoding="utf-8")
    return page


def paragraphs(notebook: nbformat.NotebookNode, page: Path) -> Iterator[str]:
    """Yield the cells and their outputs as Markdown, and write the pictures beside the page."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            yield cell.source.replace("](../docs/", "](../")
            continue
        yield f"```python\n{cell.source}\n```"
        for number, output in enumerate(cell.outputs):
            data = output.get("data", {})
            if "image/png" in data:
                picture = page.with_name(f"{page.stem}-{cell.execution_count}-{number}.png")
                picture.write_bytes(base64.b64decode(data["image/png"]))
                yield f"![The plot that the code above draws]({picture.name})"
            elif output.get("name") != "stderr":  # a warning would show paths of this machine
                text = output.get("text") or data.get("text/plain", "")
                yield f'```text title="Output"\n{text.rstrip()}\n```'


if __name__ == "__main__":
    for source in sorted((DOCS.parent / "notebooks").glob("*.ipynb")):
        print("wrote", render(source, DOCS / "notebooks"))
