"""Prints the papers' tables beside ours: `python -m examples.papers [--quick] [TOPIC ...]`."""

import argparse
import importlib
from pathlib import Path

# A topic is a module with a function main(quick). The others hold what the topics share.
TOPICS = sorted(
    path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if "\ndef main(" in path.read_text()
)


def run() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"some of: {', '.join(TOPICS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="only the cheapest rows of the tables")
    options = parser.parse_args()
    unknown = [topic for topic in options.topics if topic not in TOPICS]
    if unknown:
        parser.error(f"unknown topic {unknown[0]!r}; choose from {', '.join(TOPICS)}")
    for topic in options.topics or TOPICS:
        importlib.import_module(f"examples.papers.{topic}").main(options.quick)


if __name__ == "__main__":
    run()
