"""Prints all that a user's program can name in the installed build, one thing a line."""

import dataclasses
import inspect

import click
from ryu_bft.observe import metrics

import ryu_bft
from ryu_bft.cli.main import cli
from ryu_bft.deployment.config import ClusterConfig, MemberConfig


def commands(command, path):
    yield path
    for position, argument in enumerate(p for p in command.params if isinstance(p, click.Argument)):
        yield f"{path} takes argument {position}"
        yield from (f"{path} {position}={each}" for each in getattr(argument.type, "choices", ()))
    for option in (p for p in command.params if isinstance(p, click.Option)):
        for flag in (*option.opts, *option.secondary_opts):
            yield f"{path} {flag}{'' if option.is_flag else ' VALUE'}"
            yield from (f"{path} {flag}={each}" for each in getattr(option.type, "choices", ()))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")


def parameters(function, path):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{path}({each.name}{'' if each.kind is each.KEYWORD_ONLY else f' at {position}'})"


def fields(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return getattr(kind, "__struct_fields__", ())


def names():
    for name in ryu_bft.__all__:
        value = getattr(ryu_bft, name)
        yield f"{name} = {value}" if isinstance(value, int) else name
        if inspect.isfunction(value):
            yield from parameters(value, name)
        elif inspect.isclass(value):
            yield from (f"{name}.{field}" for field in fields(value))
            for method, function in inspect.getmembers(value, inspect.isfunction):
                if method == "__init__" or not method.startswith("_"):
                    yield from parameters(function, f"{name}.{method}")


def settings(kind, path):
    for field in fields(kind):
        yield f"{path}.{field}"
        yield from settings(kind.__annotations__.get(field), f"{path}.{field}")


def series():
    return (
        f"{metric.name} {metric.kind} {metric.labels}"
        for metric in vars(metrics).values()
        if isinstance(metric, metrics.Metric)
    )


if __name__ == "__main__":
    files = (*settings(ClusterConfig, "cluster.toml"), *settings(MemberConfig, "member.toml"))
    print(*commands(cli, "ryu-bft"), *names(), *files, *series(), sep="\n")
