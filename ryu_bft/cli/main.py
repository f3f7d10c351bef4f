"""Finds a command, runs it, and turns errors into exit codes."""

import importlib
import sys
from typing import Any

import click

from ryu_bft.common.errors import RyuBftError

# Imported on demand, so that a quick command never waits for a solver or a plotting library.
COMMANDS = {
    "assign": "research.assign:assign",
    "backup": "running.backup:backup",
    "bench": "research.bench:bench",
    "check": "running.deploy:check",
    "check-app": "using.hosting:check_app",
    "config": "using.config:config",
    "dashboard": "using.dashboard:dashboard",
    "demo": "trying.demo:demo",
    "doctor": "trying.diagnosis:doctor",
    "drain": "using.drain:drain",
    "emulate": "trying.emulate:emulate",
    "evidence": "using.status:evidence",
    "exec": "trying.network:exec_",
    "explain": "using.explain:explain",
    "fault": "trying.network:fault",
    "flows": "using.flows:flows",
    "groups": "using.groups:groups",
    "gateway": "running.processes:gateway",
    "guard": "running.processes:guard",
    "history": "using.history:history",
    "hosts": "using.hosts:hosts",
    "init": "running.deploy:init",
    "link": "trying.network:link",
    "member": "using.member:member",
    "move": "trying.network:move",
    "pin": "using.hosts:pin",
    "quota": "using.quota:quota",
    "reassigner": "running.processes:reassigner",
    "release": "using.flows:release",
    "replica": "running.processes:replica",
    "reserve": "using.flows:reserve",
    "rest": "using.hosting:rest",
    "restart-app": "using.hosting:restart_app",
    "restore": "running.backup:restore",
    "run": "running.run:run",
    "share-socket": "running.processes:share_socket",
    "simulate": "research.simulate:simulate",
    "status": "using.status:status",
    "switch": "trying.network:switch",
    "topology": "using.topology:topology",
    "undrain": "using.drain:undrain",
    "upgrade": "using.upgrade:upgrade",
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
