"""Puts the tables that benchmarks have saved into the manual, each between its two marks."""

import argparse
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_BLOCK = re.compile(r"<!-- table: (\w+) -->\n.*?<!-- end -->", re.DOTALL)


def filled(page, folder):
    """A table that the folder does not hold stays as it is."""

    def block(match):
        path = folder / f"{match[1]}.md"
        if not path.exists():
            return match[0]
        return f"<!-- table: {match[1]} -->\n\n{path.read_text(encoding='utf-8')}\n<!-- end -->"

    return _BLOCK.sub(block, page)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("results"), help="the benchmarks' --output")
    folder = parser.parse_args().folder
    if not any(folder.glob("*.md")):
        parser.error(f"{folder} holds no tables. Run a benchmark first.")
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), folder), encoding="utf-8")


if __name__ == "__main__":
    main()
