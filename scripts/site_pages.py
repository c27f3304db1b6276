"""An MkDocs hook that gives the site the files it needs from outside docs/."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
TEXT_FILES = {  # place in the checkout -> name in the site
    "CITATION.cff": "CITATION.txt",
    "LICENSE": "LICENSE.txt",
    "src/napari_perfusion_enkf/phantom/NOTICE": "NOTICE.txt",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for place, name in TEXT_FILES.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / place)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    for place, name in TEXT_FILES.items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(place)}\)", f"]({name})", markdown)
    return markdown
