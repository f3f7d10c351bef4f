"""The REASSIGNER with a researcher's policy. Arguments: its bundle, and the policy's name."""

import sys
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.observe.logs import configure_logging
from ryu_bft.lab.plug_ins.policy_loading import load_policy
from ryu_bft.reassigner.service import Reassigner


def main(directory: str, policy: str) -> None:
    bundle = Bundle(Path(directory), "reassigner")
    configure_logging(bundle)
    try:
        Reassigner(bundle, load_policy(policy)).run()
    except InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
