"""Finds a command, runs it, and turns errors into exit codes."""

import importlib
import sys
from typing import Any

import click

from ryu_bft.common.errors import RyuBftError

# Imported on demand, so that a quick command never waits for a solver or a plotting library.
COMMANDS = {
    "assign": "assign:assign",
    "bench": "bench:bench",
    "check": "deploy:check",
    "check-app": "hosting:check_app",
    "config": "config:config",
    "dashboard": "dashboard:dashboard",
    "demo": "demo:demo",
    "doctor": "doctor:doctor",
    "drain": "drain:drain",
    "emulate": "emulate:emulate",
    "evidence": "status:evidence",
    "exec": "network:exec_",
    "fault": "network:fault",
    "flows": "flows:flows",
    "groups": "groups:groups",
    "guard": "processes:guard",
    "hosts": "hosts:hosts",
    "init": "deploy:init",
    "link": "network:link",
    "member": "member:member",
    "move": "network:move",
    "pin": "hosts:pin",
    "quota": "quota:quota",
    "reassigner": "processes:reassigner",
    "release": "flows:release",
    "replica": "processes:replica",
    "reserve": "flows:reserve",
    "rest": "hosting:rest",
    "restart-app": "hosting:restart_app",
    "run": "run:run",
    "share-socket": "processes:share_socket",
    "simulate": "simulate:simulate",
    "status": "status:status",
    "switch": "network:switch",
    "topology": "topology:topology",
    "undrain": "drain:undrain",
    "upgrade": "upgrade:upgrade",
}


class LazyGroup(click.Group):
    def __init__(self, homes: dict[str, str], **options: Any) -> None:
        super().__init__(**options)
        self._homes = homes

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(self._homes)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._homes:
            return None
        module, name = self._homes[cmd_name].split(":")
        command: click.Command = getattr(importlib.import_module(f"ryu_bft.cli.{module}"), name)
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except RyuBftError as error:
            click.echo(f"error: {error}", err=True)
            sys.exit(error.exit_code)


@click.group(
    cls=LazyGroup, homes=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="ryu-bft")
def cli() -> None:
    """An SDN control plane that keeps routing correctly while controllers lie or crash."""


def main() -> None:
    cli(prog_name="ryu-bft")
