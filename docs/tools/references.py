"""Writes the references for the commands, the settings and the Python API, from the code."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import tomlkit
import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import gridsentry
from gridsentry.cli import build_app
from gridsentry.site.settings import Settings

FOLDER = Path(__file__).parents[1] / "reference"
_NOTICE = "<!-- Made from the code by `make references`. Edit the code, and not this page. -->"
_BOUNDS = {"gt": "over", "ge": "at least", "lt": "under", "le": "at most"}
# Such as the "collections.abc." in an annotation.
_MODULE_PATH = re.compile(r"\b(?:[a-z_]\w*\.)+(?=[A-Za-z])")
# A docstring's heading, such as "Args:", with its indented lines; or an example.
_SECTION = re.compile(r"^(\w[\w ]*):\n((?:(?: {4}.*)?\n)+)|^( *>>> .*\n(?:.+\n)*)", re.M)
# A line that explains one argument or field.
_ENTRY = re.compile(r"^(\*{0,2}[a-z_]+): ", re.M)


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"

    return "\n".join([line(headers), "|---" * len(headers) + "|", *map(line, rows)])


def _fenced(text: str, language: str = "text") -> str:
    return f"```{language}\n{textwrap.dedent(text).strip()}\n```"


def commands() -> Iterator[str]:
    root: Any = typer.main.get_command(build_app())
    yield "# Commands"
    yield (
        "Results go to standard output, and progress and logs to standard error. The exit status is"
        " 2 for\nbad input, and 1 for any other failure. Every command takes `--help`."
    )
    yield _table(
        ["Command", "What it does"],
        ([f"[`{name}`](#{name})", c.get_short_help_str(200)] for name, c in root.commands.items()),
    )
    context = typer.Context(root, info_name="gridsentry")
    yield "These go before the command's name:"
    yield _parameters(root, context)
    for name, command in root.commands.items():
        own = typer.Context(command, context, info_name=name)
        yield f"## {name}"
        yield _fenced(_plain(" ".join([own.command_path, *command.collect_usage_pieces(own)])))
        yield inspect.cleandoc(command.help)
        yield _parameters(command, own)


def _plain(usage: str) -> str:
    """Without the Python types and the doubled brackets that Typer adds to a placeholder."""
    usage = re.sub(r"(?<=[A-Z.\]]) <.*>$| range(?=>$)|[{}]", "", usage)
    return usage.replace("[[", "[").replace("]]", "]").replace("......", "...")


def _parameters(command: Any, context: typer.Context) -> str:
    """As `--help` has them, with their defaults and ranges."""
    records = filter(None, (each.get_help_record(context) for each in command.params))
    rows = ([f"`{_plain(form)}`".replace("|", "` or `"), _help(text)] for form, text in records)
    return _table(["Argument", "Meaning"], rows)


def _help(text: str) -> str:
    """With the notes that Typer adds in brackets, such as "[1<=x<=64]", as plain words."""
    text = re.sub(r"default: \((.*)\)", r"default: \1", text)
    text = re.sub(r"(\S+?)<=x<=", r"\1 to ", text).replace("x>=", "at least ")
    return re.sub(r"\s+\[([^]]*)\]$", r" (\1)", text).replace("<", "&lt;")


def settings() -> Iterator[str]:
    yield "# Settings"
    yield (
        "These are the keys of a [site](../guide/sites.md)'s `site.toml`. An unknown key is"
        ' refused. A duration\nis text with a unit, such as `"30d"`, `"15min"` or `"2s"`.'
        " [Some changes](../guide/sites.md#settings) need a new fit."
    )
    yield from _settings_table(Settings, "The site")


def _settings_table(model: type[BaseModel], heading: str) -> Iterator[str]:
    fields = model.model_fields
    tables = {name: f.default for name, f in fields.items() if isinstance(f.default, BaseModel)}
    rows = [
        [f"`{name}`", _default(field), _range(field), field.description or ""]
        for name, field in fields.items()
        if name not in tables
    ]
    yield f"## {heading}"
    yield _table(["Key", "Default", "Range", "Meaning"], rows) if rows else "It has no settings."
    for name, table in tables.items():
        yield from _settings_table(type(table), f"`[{name}]`")


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "unset" if value is None else _as_toml(value)


def _as_toml(value: Any) -> str:
    return f"`{tomlkit.item(value).as_string()}`"


def _choices(annotation: object) -> list[object]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _range(field: FieldInfo) -> str:
    if choices := _choices(field.annotation):
        return ", ".join(map(_as_toml, choices))
    return ", ".join(
        f"{words} {getattr(rule, bound):,}"
        for rule in field.metadata
        for bound, words in _BOUNDS.items()
        if hasattr(rule, bound)
    )


def api() -> Iterator[str]:
    yield "# Python API"
    yield (
        "These names in `gridsentry` are the whole API, and later releases keep them. Any other"
        " module may\nmove. There are examples in the [tutorial](../guide/tutorial.md"
        "#the-same-from-python), [your own\nprograms](../operate/downstream.md) and"
        " [your own detector](../guide/evaluation.md#your-own-detector)."
    )
    yield _prose(inspect.getmodule(gridsentry.replay))
    public = {name: getattr(gridsentry, name) for name in gridsentry.__all__}
    for name, member in public.items():
        if inspect.isfunction(member):
            yield from (f"## {name}", _signature(f"gridsentry.{name}", member), _prose(member))
    for name, member in public.items():
        if inspect.isclass(member):
            yield from _class(name, member)
    yield from ("## `__version__`", "The installed release, as text.")


def _class(name: str, kind: type) -> Iterator[str]:
    yield f"## {name}"
    yield _prose(kind)
    if issubclass(kind, BaseException):
        yield f"It is a kind of `{kind.__bases__[0].__name__}`."
    elif issubclass(kind, BaseModel):
        _, table = _settings_table(kind, name)
        yield table
    else:
        yield _signature(name, kind)
    for method, member in vars(kind).items():
        if inspect.isfunction(member) and not method.startswith("_"):
            yield from (f"### {name}.{method}", _signature(method, member), _prose(member))


def _signature(name: str, function: Callable[..., Any]) -> str:
    """With a line for each parameter when one line would be too long."""
    signature = inspect.signature(function)
    parts, is_past_star = [], False
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not is_past_star:
            parts.append("*")
        is_past_star |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        if parameter.name != "self":
            parts.append(_short_types(str(parameter)))
    result = ""
    if not inspect.isclass(function):
        result = " -> " + _short_types(inspect.formatannotation(signature.return_annotation))
    text = f"{name}({', '.join(parts)}){result}"
    if len(text) > 88:
        text = "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){result}"])
    return _fenced(text)


def _short_types(annotation: str) -> str:
    """As they are written in code, whichever versions of Python and NumPy print them."""
    short = _MODULE_PATH.sub("", annotation)
    return re.sub(r"ndarray\[.*dtype\[(\w+)\]\]", r"NDArray[\1]", short)


def _prose(member: object) -> str:
    """Its own docstring as Markdown: a section's entries as a list, and examples as code."""

    def section(found: re.Match[str]) -> str:
        heading, body, example = found.groups()
        if example:
            return _fenced(example, "pycon") + "\n"
        body = textwrap.dedent(body)
        if ">>>" in body:
            return f"{heading}:\n\n{_fenced(body, 'pycon')}\n\n"
        return f"{heading}:\n\n{body}"

    text = _SECTION.sub(section, inspect.cleandoc(member.__doc__ or "") + "\n").strip()
    return "\n\n".join(
        _ENTRY.sub(r"- `\1`: ", paragraph) if _ENTRY.match(paragraph) else paragraph
        for paragraph in text.split("\n\n")
    )


def pages() -> dict[Path, str]:
    return {
        FOLDER / f"{page.__name__}.md": "\n\n".join(filter(None, [*page(), _NOTICE])) + "\n"
        for page in (commands, settings, api)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
