"""Keep a release's public names and the examples of its manual, for `test_programs.py`.

Run this once, with a checkout of that release on the path, and never again:

    PYTHONPATH=CHECKOUT python tests/releases/freeze.py
"""

import re
from pathlib import Path

from signatures import signatures

import qmcpy_ais as qa

BLOCK = re.compile(r"^( *)```python\n.*?^\1```\n", re.MULTILINE | re.DOTALL)

checkout, folder = Path(qa.__file__).parents[1], Path(__file__).parent / qa.__version__
(folder / "manual").mkdir(parents=True)
lines = [f"{name}{arguments or ''}\n" for name, arguments in signatures().items()]
(folder / "signatures.txt").write_text("".join(lines), encoding="utf-8")
for page in [checkout / "README.md", *checkout.glob("docs/*.md")]:
    if blocks := [block[0] for block in BLOCK.finditer(page.read_text(encoding="utf-8"))]:
        (folder / "manual" / page.name).write_text("\n".join(blocks), encoding="utf-8")
