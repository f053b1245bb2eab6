"""An MkDocs hook that makes a page of `CHANGELOG.md`, which lies outside the manual's folder."""

from pathlib import Path

from mkdocs.structure.files import File

CHANGELOG = Path(__file__).parents[2] / "CHANGELOG.md"


def on_files(files, config):
    """Add the page, with its links turned into the site's paths."""
    text = CHANGELOG.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=text))
    return files
