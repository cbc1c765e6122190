"""A MkDocs hook that gives a page to each file or folder outside docs/ that the manual links to.

Those links work as they stand in the repository, but a built site holds only what is under docs/.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_DOCS = Path(__file__).resolve().parents[1]
_ROOT = _DOCS.parent
_UPWARD_LINK = re.compile(r"(?<=\]\()\.\./[^)#]+(?=\))")


def _outside_target(page: File, link: str) -> Path | None:
    """None for a target within docs/, and for a missing one, which MkDocs then reports."""
    target = (_DOCS / page.src_uri).parent.joinpath(link).resolve()
    return target if target.exists() and not target.is_relative_to(_DOCS) else None


def _page_for(target: Path) -> str:
    return f"files/{target.relative_to(_ROOT).as_posix()}.md"


def _listing(target: Path) -> str:
    parts = [f"# {target.relative_to(_ROOT)}"]
    for path in sorted(target.rglob("*")) if target.is_dir() else [target]:
        if path.is_file() and "__pycache__" not in path.parts:
            if path != target:
                parts.append(f"## {path.relative_to(target)}")
            parts.append(f"~~~~~~\n{path.read_text(encoding='utf-8')}\n~~~~~~")
    return "\n\n".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    targets = {
        target
        for page in files.documentation_pages()
        for link in _UPWARD_LINK.findall(page.content_string)
        if (target := _outside_target(page, link))
    }
    for target in sorted(targets):
        files.append(File.generated(config, _page_for(target), content=_listing(target)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def redirected(link: re.Match[str]) -> str:
        target = _outside_target(page.file, link[0])
        if target is None:
            return link[0]
        return os.path.relpath(_page_for(target), Path(page.file.src_uri).parent)

    return _UPWARD_LINK.sub(redirected, markdown)
