"""Puts the tables and figures that benchmarks have saved into the manual, between their marks."""

import argparse
import re
import shutil
from pathlib import Path

from benchmarks.overview import HEADERS, KINDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "docs" / "benchmarks.md"]
_BLOCK = re.compile(r"<!-- table: (\w+) -->\n(.*?)<!-- end -->", re.DOTALL)


def _saved(folder, name):
    path = folder / f"{name}.md"
    return path.read_text(encoding="utf-8") if path.exists() else ""


def _summary(folder, name, old):
    """Its rows come from many benchmarks. Those that were not run again are kept."""
    header, rows = [], {}
    for table in (old, *(_saved(folder, f"{name}_{kind}") for kind in KINDS)):
        lines = table.strip().splitlines()
        header = lines[:2] or header
        rows |= {line.split("|")[1].strip(): line for line in lines[2:]}
    return "".join(
        f"{line}\n"
        for line in [*header, *(rows[label] for label in KINDS.values() if label in rows)]
    )


def filled(page, folder):
    """A table that the folder does not hold stays as it is."""

    def block(match):
        name, old = match.groups()
        table = _summary(folder, name, old) if name in HEADERS else _saved(folder, name)
        return f"<!-- table: {name} -->\n\n{table}\n<!-- end -->" if table else match[0]

    return _BLOCK.sub(block, page)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", default=Path("results"), help="the benchmarks' --output"
    )
    folder = parser.parse_args().folder
    if not any(folder.glob("*.md")):
        parser.error(f"{folder} holds no tables. Run a benchmark first.")
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8"), folder), encoding="utf-8")
    for figure in (ROOT / "docs" / "figures").iterdir():
        if (folder / figure.name).exists():
            shutil.copy(folder / figure.name, figure)


if __name__ == "__main__":
    main()
