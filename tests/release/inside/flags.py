"""Print every command with its flags. Only for a release, whose internals cannot move."""

import json

import typer

try:
    from dcg_net.cli.main import app
except ImportError:  # since the second release
    from dcg_net.cli.commands import build_app

    app = build_app()


def commands(command, words):
    options = [p for p in command.params if p.param_type_name == "option"]
    yield {
        "words": words,
        "switches": [flag for p in options if p.is_flag for flag in p.opts + p.secondary_opts],
        "valued": [flag for p in options if not p.is_flag for flag in p.opts],
    }
    for word, below in getattr(command, "commands", {}).items():
        yield from commands(below, [*words, word])


if __name__ == "__main__":
    print(json.dumps(list(commands(typer.main.get_command(app), []))))
