"""The manual's pages, in the order of the site's menu."""

from pathlib import Path

ROOT = Path(__file__).parents[2]


def _in(folder: str, names: str) -> list[str]:
    return [f"{folder}/{name}.md" for name in names.split()]


MENU = {
    "Start here": ["README.md", *_in("docs", "tutorial choosing glossary")],
    "Worked examples": _in(
        "docs/worked",
        "panel lags ratios arms shapes rule regime weighting survival initiation missing",
    ),
    "Questions in depth": _in(
        "docs", "estimands nested learning regime survival missing sensitivity"
    ),
    "Reference": _in(
        "docs", "spec data commands results report python warnings privacy batch from-r upgrading"
    ),
    "Evidence": [
        *_in("docs", "methods validation"),
        *_in(
            "docs/validation",
            "robustness selection learning rule strategies weighting sparse-ipw referees",
        ),
        *_in("docs", "performance sources"),
        "examples/README.md",
    ],
    "Development": ["CONTRIBUTING.md", "docs/architecture.md"],
}
PAGES = [page for pages in MENU.values() for page in pages]


def site_path(page: str) -> str:
    """The site has the repository's own layout, so a relative link means the same in both."""
    return page.removesuffix(".md").replace("README", "index") + ".html"
