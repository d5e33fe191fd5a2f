"""One page of the site: its blocks are run, and their output and figures are set into it."""

import contextlib
import html
import os
import re
import shutil
import tempfile
from pathlib import Path

import jinja2
from markdown_it import MarkdownIt
from markdown_it.token import Token

from pgest import __version__
from tools.docs.pages import MENU, PAGES, ROOT, site_path
from tools.docs.reference import api_reference
from tools.docs.run import PageError, Runner

MARKDOWN = MarkdownIt("commonmark").enable("table")
TEMPLATE = jinja2.Template(Path(__file__).with_name("page.html").read_text(), autoescape=True)


def build_page(site: Path, refresh: bool, page: str) -> str | None:
    """What is wrong with the page, if anything. With `refresh`, docs/figures is written too."""
    text = (ROOT / page).read_text("utf-8") + (api_reference() if page == "docs/python.md" else "")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in ("examples", "configs"):
            shutil.copytree(ROOT / name, name)
        try:
            tokens = _with_output(MARKDOWN.parse(text))
            for token in (child for one in tokens for child in one.children or ()):
                _place(token, page, site, refresh)
        except PageError as error:
            return f"{page}: {error}"
    for heading, words in zip(tokens, tokens[1:], strict=False):
        if heading.type == "heading_open":
            heading.attrSet("id", anchor(words.content))
    body = MARKDOWN.renderer.render(tokens, MARKDOWN.options, {})
    body = body.replace("<table>", '<div class="wide"><table>').replace(
        "</table>", "</table></div>"
    )
    menu = {
        section: [(_title(one), _way(page, site_path(one)), one == page) for one in pages]
        for section, pages in MENU.items()
    }
    whole = TEMPLATE.render(title=_title(page), menu=menu, body=body, version=__version__)
    _new_file(site / site_path(page)).write_text(whole, "utf-8")
    return None


def anchor(heading: str) -> str:
    """As GitHub makes it."""
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def _with_output(tokens: list[Token]) -> list[Token]:
    runner, found = Runner(), []
    for token in tokens:
        found.append(token)
        if token.type != "fence":
            continue
        if runner.run(token.info, token.content):
            printed = f"<pre>{html.escape(runner.printed)}</pre>"
            shown = f"<details><summary>All of its output</summary>{printed}</details>\n"
            found.append(Token("html_block", "", 0, content=shown))
        elif token.info.startswith("yaml "):
            name = f'<p class="file">{html.escape(token.info[5:])}</p>\n'
            found.insert(-1, Token("html_block", "", 0, content=name))
    return found


def _place(token: Token, page: str, site: Path, refresh: bool) -> None:
    """Lead a link to the site's own page, and put any file that it names into the site."""
    key = {"link_open": "href", "image": "src"}.get(token.type)
    path, mark, place = str(token.attrGet(key) if key else "").partition("#")
    if not key or not path or "://" in path:
        return
    target = os.path.normpath(Path(page).parent / path)
    if target in PAGES:
        token.attrSet(key, _way(page, site_path(target)) + mark + place)
        return
    source = ROOT / target
    if key == "src":
        folder, _, kind = Path(path).name.partition("-")
        if not (source := Path(folder, f"figure-{kind}")).exists():
            raise PageError(f"No command of the page makes {source}.")
        if refresh:
            shutil.copy(source, _new_file(ROOT / target))
    if source.is_file():
        shutil.copy(source, _new_file(site / target))


def _new_file(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _way(page: str, target: str) -> str:
    return Path(os.path.relpath(ROOT / target, (ROOT / page).parent)).as_posix()


def _title(page: str) -> str:
    first = (ROOT / page).read_text("utf-8").partition("\n")[0]
    return first.removeprefix("# ").replace("`", "").partition(":")[0]
