"""The one place that reads text which people have typed, and that writes it safely."""

import codecs
import difflib
import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from spikematch.errors import SpikematchError

SETTINGS_VERSION = 1
DEEPEST_NESTING = 32
MAX_ALIASED_VALUES = 1_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: str | Path, limit_bytes: int) -> str:
    """A text file however it was saved, with `\\n` for every line end."""
    with Path(path).open("rb") as file:
        too_big = os.fstat(file.fileno()).st_size > limit_bytes
        content = b"" if too_big else file.read(limit_bytes + 1)
    if too_big or len(content) > limit_bytes:
        raise SpikematchError(
            f"{path} is over the limit of {limit_bytes:,} bytes; check that it is the right file"
        )
    try:
        text = decode_text(content)
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise SpikematchError(f"{path} is not text; check the name, or save it as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def decode_text(content: bytes) -> str:
    """In whichever encoding it shows. Raises UnicodeDecodeError."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    if 0 in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252")


def load_yaml(path: str | Path, limit_bytes: int, *, as_text: bool = False) -> Any:
    """One YAML document, or None for an empty file.

    With `as_text`, every value but null stays as it was typed: `1.10` does not become 1.1.
    """
    return _parse(_Builder(read_text(path, limit_bytes), as_text), str(path))


def parse_placed(text: str, name: str) -> Any:
    """As `load_yaml` with `as_text`, but as Text and Map, which know where they were typed."""
    return _parse(_Builder(text, True, name), name)


class Text(str):
    where: str
    """The file and the line."""


class Map(dict[Any, Any]):
    where: str
    repeats: list[tuple[Any, Any]]
    """The keys that came again, with their later values."""


def _parse(builder: "_Builder", path: str) -> Any:
    text = builder.text
    try:
        return builder.document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        typed = "".join(text.split("\n", line)[line - 1 : line])
        problem = f"{error.problem} (at {typed[:40]!r})"
        if "\t" in typed:
            problem += "; YAML takes spaces, not tabs"
        elif ":\N{NO-BREAK SPACE}" in text:
            problem += "; replace the file's no-break spaces with plain ones"
        raise SpikematchError(f"{path}, line {line}: {problem}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        raise SpikematchError(f"{path}, line {line}: remove the control character") from None


class _Builder:
    """Builds values straight from the parser's events.

    `yaml.safe_load` holds hundreds of bytes for each number of a large units file, lets a repeated
    key win silently, and overflows the C stack on deep nesting.
    """

    def __init__(self, text: str, as_text: bool, placed_in: str | None = None) -> None:
        self.text, self.placed_in = text, placed_in
        self.parser: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)(text)
        self.as_text = as_text
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0
        self.aliased_values = 0

    def document(self) -> Any:
        document = None
        while not isinstance(event := self.parser.get_event(), yaml.StreamEndEvent):
            if not isinstance(event, yaml.NodeEvent):
                continue
            value = self.value(event, 0)
            if value is not None and document is not None:
                raise _problem(event, "a second document starts here; keep only one")
            document = document if value is None else value
        return document

    def value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event)
        if depth > DEEPEST_NESTING:
            raise _problem(event, f"nested more than {DEEPEST_NESTING} deep")
        before = self.values
        self.values += 1
        if isinstance(event, yaml.ScalarEvent):
            value = self.scalar(event)
            self.values += len(event.value) // 32  # or aliases of a long text could fill memory
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := self.parser.get_event(), yaml.SequenceEndEvent):
                value.append(self.value(item, depth + 1))
        else:
            value = self.mapping(depth + 1)
        if self.placed_in and isinstance(value, str | Map):
            value = Text(value) if isinstance(value, str) else value
            value.where = f"{self.placed_in}, line {event.start_mark.line + 1}"
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - before
        return value

    def mapping(self, depth: int) -> dict[Any, Any]:
        mapping: dict[Any, Any] = Map() if self.placed_in else {}
        repeats = []
        while not isinstance(event := self.parser.get_event(), yaml.MappingEndEvent):
            key = self.value(event, depth)
            if isinstance(key, list | dict):
                raise _problem(event, "a key must be a plain name")
            if key in mapping and not self.placed_in:
                raise _problem(event, f"{key!r} is given twice; keep one")
            value = self.value(self.parser.get_event(), depth)
            if key in mapping:
                repeats.append((key, value))
            else:
                mapping[key] = value
        if isinstance(mapping, Map):
            mapping.repeats = repeats
        return mapping

    def scalar(self, event: Any) -> Any:
        tag = event.tag or self.parser.resolve(yaml.ScalarNode, event.value, event.implicit)
        if self.as_text and (self.placed_in or not event.tag) and not tag.endswith(":null"):
            return event.value
        kind = tag.removeprefix("tag:yaml.org,2002:")
        if kind not in ("str", "int", "float", "bool", "null", "timestamp", "binary"):
            raise _problem(event, f"{event.tag or event.value} is not supported; put it in quotes")
        try:
            node = yaml.ScalarNode(tag, event.value, event.start_mark, event.end_mark)
            return self.parser.yaml_constructors[tag](self.parser, node)
        except (ValueError, LookupError, AttributeError):
            raise _problem(event, f"{event.value[:40]!r} is not a valid {kind}") from None

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise _problem(event, f"*{event.anchor} names no earlier value; put it in quotes")
        value, size = self.anchors[event.anchor]
        self.values += size
        self.aliased_values += size
        if self.aliased_values > MAX_ALIASED_VALUES:
            raise _problem(event, f"aliases stand for more than {MAX_ALIASED_VALUES:,} values")
        return value


def _problem(event: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)


def suggest(name: object, known: Iterable[str]) -> str:
    """The remedy for a name that is not among the known ones."""
    by_folded = {each.casefold(): each for each in known}
    if nearest := difflib.get_close_matches(str(name)[:100].casefold(), by_folded, n=1):
        return f"did you mean {by_folded[nearest[0]]!r}?"
    names = list(by_folded.values())
    return f"choose from {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}"


def refuse_unknown_keys(mapping: Mapping[Any, Any], known: Iterable[str], where: str) -> None:
    names = list(known)
    for key in mapping:
        if key not in names:
            raise SpikematchError(f"{where}: unknown key {str(key)[:100]!r}; {suggest(key, names)}")


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return "'" * text.startswith(("=", "+", "-", "@")) + text


def write_atomically(path: str | Path, text: str, *, durable: bool = True) -> None:
    """A reader sees the old text or the new, never a part. `durable` also waits for the disk."""
    if Path(path).exists() and not Path(path).is_file():
        # Renaming over a pipe or a device would destroy it.
        Path(path).write_text(text, encoding="utf-8")
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
