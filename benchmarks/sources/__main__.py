import argparse
import logging
from pathlib import Path

from benchmarks import sources
from benchmarks.sources.costs import driver, memory, speed
from benchmarks.sources.labels import label_speed, labels
from benchmarks.sources.real import coverage, history, known, real
from benchmarks.sources.simulated import alerts, intervals, paper

ON_REAL_CLAIMS = (real, history, known, coverage, labels, memory)
SECTIONS = (
    paper,
    real,
    history,
    known,
    labels,
    alerts,
    intervals,
    coverage,
    speed,
    label_speed,
    memory,
    driver,
)


def main():
    sections = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=sources.__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument(
        "--data", type=Path, default=Path(__file__).parents[3] / "shared" / "data" / "sources"
    )
    parser.add_argument(
        "--checkout", type=Path, help="for driver: the folder of another version of distindex"
    )
    arguments = parser.parse_args()
    logging.getLogger("distindex").setLevel(logging.ERROR)
    for name in arguments.sections or sections:
        if sections[name] in ON_REAL_CLAIMS and not arguments.data.is_dir():
            print(f"\n{name} needs the real claims; name their folder with --data")
        elif name == "driver":
            driver(arguments.checkout)
        else:
            sections[name](arguments.data)


if __name__ == "__main__":
    main()
