"""Runs one target under atheris. With no arguments, lists the targets. scripts/fuzz calls this."""

import sys
from pathlib import Path


def main(name, directory, *flags):
    import atheris

    with atheris.instrument_imports(include=["ryu_bft", "tomllib", "tomli", "yaml"]):
        from tests.fuzz.targets import TARGETS, TOPOLOGY_TARGETS

    target = (TARGETS | TOPOLOGY_TARGETS)[name]
    for number, sample in enumerate(target.samples):
        Path(directory, f"sample-{number}").write_bytes(sample)
    atheris.Setup([sys.argv[0], directory, *flags], target.feed)
    atheris.Fuzz()


if __name__ == "__main__":
    if sys.argv[1:]:
        main(*sys.argv[1:])
    else:
        from tests.fuzz.targets import TARGETS, TOPOLOGY_TARGETS

        print(*TARGETS, *TOPOLOGY_TARGETS)
