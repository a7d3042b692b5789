"""A setting is a dataclass field, whose declaration also gives its flag, key, range and help."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar

from spikematch.config.kinds import Kind
from spikematch.errors import SpikematchError

T = TypeVar("T")
EMPTY: tuple[Any, ...] = None, "", [], {}


@dataclass(frozen=True)
class Setting:
    key: str
    """In the files that we write, and after `--`."""
    kind: Kind
    help: str = ""
    default: Any = None
    alias: str = ""
    """A plainer spelling, which is taken wherever the key is."""
    attribute: str = ""

    @property
    def name(self) -> str:
        """Among a command's arguments, and for `build`."""
        return self.key.replace("-", "_")

    @property
    def spellings(self) -> list[str]:
        return [each for each in (self.alias, self.key) if each]

    def parse(self, text: str) -> Any:
        value = self.kind.parse(text)
        self.check(value)
        return value

    def check(self, value: Any) -> None:
        if value is not None or self.default is not None:
            self.kind.check(self.spellings[0].replace("-", " "), value)

    def value_in(self, given: Mapping[str, Any]) -> Any:
        """Its whole value, from parsed values by name."""
        if (value := given.get(self.name)) in (None, ()):
            return self.default
        return self.kind.join(self.key, value) if self.kind.join else value

    def write(self, value: Any) -> Any:
        return self.kind.none if value is None else self.kind.write(value)


def setting(default: Any, key: str, kind: Kind, help: str = "", *, alias: str = "") -> Any:
    """A dataclass field. A `default` that is callable makes the default."""
    factory = callable(default)
    declared = Setting(key, kind, help, None if factory or default is MISSING else default, alias)
    how = {"default_factory" if factory else "default": default}
    return field(**how, metadata={"setting": declared})


def _is_group(each: Field[Any]) -> bool:
    return is_dataclass(each.default_factory)


def declared(group: Any) -> list[Setting]:
    """Those of a dataclass, and of the dataclasses in it."""
    found = []
    for each in fields(group):
        if "setting" in each.metadata:
            found.append(replace(each.metadata["setting"], attribute=each.name))
        elif _is_group(each):
            found += declared(each.default_factory)
    return found


def named(table: Iterable[Setting], *keys: str) -> list[Setting]:
    by_key = {each.key: each for each in table}
    return [by_key[key] for key in keys]


def _values(group: Any) -> Iterator[tuple[Setting, Any]]:
    for each in fields(group):
        if "setting" in each.metadata:
            yield each.metadata["setting"], getattr(group, each.name)
        elif _is_group(each):
            yield from _values(getattr(group, each.name))


def check_ranges(group: Any) -> None:
    for each, value in _values(group):
        each.check(value)


def write_settings(group: Any) -> dict[str, Any]:
    """As a settings file has them."""
    written = {each.key: each.write(value) for each, value in _values(group)}
    return {key: value for key, value in written.items() if value not in EMPTY}


def read_settings(table: Sequence[Setting], written: Mapping[str, Any]) -> dict[str, Any]:
    """For `build`, from the text of what `write_settings` gave.

    A key that it always writes is never made up: its absence is a KeyError.
    """
    given = {}
    for each in table:
        keys = [key for key in each.spellings if key in written]
        if len(keys) > 1:
            raise SpikematchError(f"{' and '.join(keys)} are the same setting; keep one")
        key = keys[0] if keys else each.key
        if each.write(each.default) not in EMPTY or written.get(key) not in EMPTY:
            try:
                items = tuple(map(each.parse, as_items(written[key], bool(each.kind.join))))
            except SpikematchError as error:
                raise SpikematchError(f"{each.spellings[0]}: {error}") from None
            given[each.name] = items if each.kind.join else items[0]
    return given


def as_items(value: Any, repeated: bool) -> list[str]:
    """A file's value, as the texts that the command line would have carried."""
    items = value if isinstance(value, list) else [value]
    if isinstance(value, dict):
        items = [
            f"{key}={','.join(map(str, own)) if isinstance(own, list) else own or ''}"
            for key, own in value.items()
        ]
    # An empty `unit:` must not quietly mean that every unit triggers.
    if not items or not all(isinstance(item, str) and item.strip() for item in items):
        raise SpikematchError("give it a plain value, or leave the key out")
    if not repeated and not isinstance(value, str):
        raise SpikematchError("give it a single value")
    return items


def build(make: Callable[..., T], given: Mapping[str, Any], base: T | None = None) -> T:
    """A dataclass from parsed values by name. The rest are as in `base`, or else the defaults."""
    values = dict(vars(base)) if base else {}
    for each in fields(make):  # type: ignore[arg-type]
        if own := each.metadata.get("setting"):
            if given.get(own.name) not in (None, ()):
                values[each.name] = own.value_in(given)
        elif _is_group(each):
            values[each.name] = build(each.default_factory, given, values.get(each.name))  # type: ignore[arg-type]
    return make(**values)
