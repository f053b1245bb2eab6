"""The code in the README and the manual runs, and the manual leaves nothing public out."""

import re
from pathlib import Path

import pytest
from manual import run

import qmcpy_ais as qa
from qmcpy_ais.stopping_criterion.advice import _DOUBTS
from qmcpy_ais.stopping_criterion.result import AdaptiveData

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


def test_a_failing_block_is_reported_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n- A list\n\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run(page)
    assert caught.tb.tb_next.tb_next.tb_lineno == 8


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(qa.__all__) <= set(re.findall(r"^::: qmcpy_ais\.(\w+)$", text, re.MULTILINE))


def test_every_citation_has_its_reference_and_every_reference_is_cited():
    text = (ROOT / "docs" / "references.md").read_text(encoding="utf-8")
    anchors = re.findall(r'^- <a id="(\w+)"></a>', text, re.MULTILINE)
    assert len(set(anchors)) == len(anchors) == text.count("\n- ")
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert set(re.findall(r"references\.md#([^)]+)\)", manual)) == set(anchors)


def test_every_status_and_doubt_has_its_row():
    text = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    statuses = re.findall(r'`"\w+"`', AdaptiveData.__doc__)
    assert statuses
    causes = [doubt.cause for doubt in _DOUBTS.values()]
    assert [each for each in (*statuses, *causes) if f"\n| {each} |" not in text] == []


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("demos/*.ipynb")), ids=lambda each: each.name)
def test_a_notebook_is_stored_with_figures_and_without_local_paths(notebook):
    text = notebook.read_text(encoding="utf-8")
    assert '"image/png"' in text and '"execution_count": null' not in text
    # Warnings and tracebacks bring paths with them.
    assert not re.search(r'"output_type": "error"|\w+Warning: |site-packages', text)
    assert notebook.name in (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
