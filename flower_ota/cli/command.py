"""Adapts how Typer reads a command's arguments and prints its help."""

from typing import Any, get_args, get_type_hints

from typer.core import TyperArgument, TyperCommand

_LISTS = ("--schemes", "--groups", "--where", "--columns", "--styles")


class Command(TyperCommand):
    """A command whose list options take several values, as in `--schemes a b`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Repeat a list option before each of its further values, which is the form that Typer expects."""
        words, option = list[str](), ""
        for word in args:
            if word.startswith("--") or word == "-h":
                option = word.partition("=")[0]
            elif option in _LISTS and words[-1] != option:
                words.append(option)
            words.append(word)
        return super().parse_args(ctx, words)

    def get_help(self, ctx: Any) -> str:
        """Return the help without the backslashes that Typer puts before brackets for Rich."""
        self._restore_argument_help()
        return super().get_help(ctx).replace("\\[", "[")

    def _restore_argument_help(self) -> None:
        """Copy each argument's help from its annotation, since recent versions of Click discard it."""
        annotations = get_type_hints(self.callback, include_extras=True)
        for parameter in self.params:
            if isinstance(parameter, TyperArgument):
                _, declaration = get_args(annotations[str(parameter.name)])
                parameter.help = declaration.help

    def format_arguments(self, ctx: Any, formatter: Any) -> None:
        """Leave out Click's list of the arguments, since Typer prints its own."""
