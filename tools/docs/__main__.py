"""Run every example in the manual, build the site, and check its links. Exit 1 on any fault."""

import argparse
import multiprocessing
import os
import re
import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from pgest.runtime.threads import ONE_BLAS_THREAD
from tools.docs.build import build_page
from tools.docs.pages import PAGES, ROOT

SITE = ROOT / "build" / "site"


def broken_links(site: Path) -> Iterator[str]:
    for page in sorted(site.rglob("*.html")):
        for link in re.findall(r'(?:href|src)="([^"]*)"', page.read_text("utf-8")):
            path, _, place = link.partition("#")
            target = page.parent / path if path else page
            if "://" in link:
                continue
            if not target.is_file() or (place and f'id="{place}"' not in target.read_text("utf-8")):
                yield f"{page.relative_to(site)}: '{link}' leads nowhere."


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refresh", action="store_true", help="also write docs/figures")
    parser.add_argument("--only", metavar="REGEX", help="some pages, with no check of the links")
    given = parser.parse_args()
    if not given.only:
        shutil.rmtree(SITE, ignore_errors=True)
    os.environ.update(ONE_BLAS_THREAD | {"OMP_NUM_THREADS": "1"})
    pages = [page for page in PAGES if re.search(given.only or "", page)]
    with ProcessPoolExecutor(
        min(os.cpu_count() or 1, 4), multiprocessing.get_context("spawn")
    ) as pool:
        faults = list(filter(None, pool.map(partial(build_page, SITE, given.refresh), pages)))
    if not faults and not given.only:
        faults = list(broken_links(SITE))
    print("\n\n".join(faults) or f"Open {(SITE / 'index.html').relative_to(ROOT)}")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
