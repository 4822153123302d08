"""The `actc` command. `actc relay` must not import actc_torch, which needs torch."""

import sys


def main() -> int:
    if sys.argv[1:2] == ["relay"]:
        from actc_relay.command import main as relay

        return relay(sys.argv[2:])
    from actc_torch.cli import main as command

    return command()
