"""Running the examples of a page of Markdown, from the present manual or from a release's."""

import re

import matplotlib.pyplot as plt

BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def run(page):
    """Execute the blocks of a page in one namespace, with the page's own line numbers."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "page"}
    try:
        for block in BLOCK.finditer(text):
            code = re.sub(f"(?m)^{block[1]}", "", block[2])
            above = "\n" * text.count("\n", 0, block.start(2))
            exec(compile(above + code, str(page), "exec"), namespace)
    finally:
        plt.close("all")
