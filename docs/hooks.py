"""What the site needs beyond the Markdown: the pages from outside docs/, the reference, and typeset mathematics."""

import ast
import html
import os
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
FROM_THE_ROOT = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md", "changelog.md": "CHANGELOG.md"}
LINK = re.compile(r"\]\((?!http|#)([^)#]+)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def public_names() -> list[str]:
    """These are read from the source, so that the site builds without the compiled core."""
    module = ast.parse((ROOT / "emsde" / "__init__.py").read_text("utf-8"))
    (names,) = (line.value for line in module.body if ast.unparse(line).startswith("__all__"))
    return [name for name in ast.literal_eval(names) if not name.startswith("_")]


def source_of(page: str) -> Path:
    return ROOT / FROM_THE_ROOT.get(page, f"docs/{page}")


def place_on_site(file: Path) -> str:
    """A file from outside docs/ is shown as plain text."""
    if file.is_relative_to(ROOT / "docs"):
        return file.relative_to(ROOT / "docs").as_posix()
    pages = {source_of(page): page for page in FROM_THE_ROOT}
    return pages.get(file, f"source/{file.relative_to(ROOT).as_posix()}.txt")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    reference = "\n\n".join(["# Functions and classes", *[f"::: emsde.{name}" for name in public_names()]])
    contents = {"api.md": reference} | {page: source_of(page).read_text("utf-8") for page in FROM_THE_ROOT}
    for page in [*FROM_THE_ROOT, *[file.src_uri for file in files.documentation_pages()]]:
        for target in LINK.findall(source_of(page).read_text("utf-8")):
            file = (source_of(page).parent / target).resolve()
            if place_on_site(file).startswith("source/"):
                contents[place_on_site(file)] = file.read_text("utf-8")
    for place, content in contents.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def relinked(link: re.Match[str]) -> str:
        place = place_on_site((source_of(page.file.src_uri).parent / link[1]).resolve())
        return "](" + Path(os.path.relpath(place, Path(page.file.src_uri).parent)).as_posix()

    return LINK.sub(relinked, markdown)


def on_page_content(content: str, **_: object) -> str:
    """Browsers typeset MathML themselves, so the site loads no script for it."""

    def typeset(formula: re.Match[str]) -> str:
        markup = convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")
        # A bar would otherwise be spaced as if it stood between two terms.
        return re.sub(r"<mo[^>]*>(&#x0007C;|\|)</mo>", '<mo lspace="0" rspace="0" stretchy="false">|</mo>', markup)

    return FORMULA.sub(typeset, content)


class ExamplesAsCode(griffe.Extension):
    """Griffe reads a doctest as code only under the heading "Examples"."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
