"""Puts the tables and figures that benchmarks have saved into the manual, between their marks."""

import argparse
import re
import shutil
from pathlib import Path

from benchmarks.overview import KINDS

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_BLOCK = re.compile(r"<!-- table: (\w+) -->\n(.*?)<!-- end -->", re.DOTALL)


def _saved(folder, name):
    path = folder / f"{name}.md"
    return path.read_text(encoding="utf-8") if path.exists() else ""


def _overview(old, folder):
    """Its rows come from many benchmarks. Those that were not run again are kept."""
    header, rows = [], {}
    for table in (old, *(_saved(folder, f"overview_{kind}") for kind in KINDS)):
        lines = table.strip().splitlines()
        header = lines[:2] or header
        rows |= {line.split("|")[1].strip(): line for line in lines[2:]}
    return "".join(
        f"{line}\n"
        for line in [*header, *(rows[label] for label, _ in KINDS.values() if label in rows)]
    )


def filled(page, folder):
    """A table that the folder does not hold stays as it is."""

    def block(match):
        table = _overview(match[2], folder) if match[1] == "overview" else _saved(folder, match[1])
        return f"<!-- table: {match[1]} -->\n\n{table}\n<!-- end -->" if table else match[0]

    return _BLOCK.sub(block, page)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", default=Path("results"), help="the benchmarks' --output"
    )
    folder = parser.parse_args().folder
    if not any(folder.glob("*.md")):
        parser.error(f"{folder} holds no tables. Run a benchmark first.")
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), folder), encoding="utf-8")
    for figure in (PAGE.parent / "figures").iterdir():
        if (folder / figure.name).exists():
            shutil.copy(folder / figure.name, figure)


if __name__ == "__main__":
    main()
