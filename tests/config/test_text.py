import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from spikematch import SpikematchError
from spikematch.config.text import load_yaml, read_text, refuse_unknown_keys, write_atomically

LIMIT = 1 << 20
ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)
)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, end):
    text = "width: 250µs\nunit: TT1.3\n"
    (tmp_path / "a").write_bytes(text.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a", LIMIT) == text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nb: 2\na: 3\n", "line 3: 'a' is given twice"),
        ("a:\n\tb: 1\n", "line 2: .*not tabs"),
        ("a: 1\nb: \x07\n", "line 2: remove the control character"),
        ("a: 1\n---\nb: 2\n", "line 3: a second document"),
        ("a: 2024-13-45\n", "line 1: .*not a valid timestamp"),
        ("a: !!python/name:os.getcwd ''\n", "not supported"),
        ("a: &a [*a]\n", "no earlier value"),
        ("a:\xa01\nb: 2\n", "no-break spaces"),
        ("[1]: 2\n", "plain name"),
        ("abc\0\0\0", "is not text"),
        pytest.param("[" * 40 + "]" * 40, "nested more than 32", id="nesting"),
        pytest.param("[" * 100_000, "nest", id="nesting enough to overflow a stack"),
        pytest.param(ALIAS_BOMB, "aliases stand for more", id="aliases"),
        pytest.param("#" * (LIMIT + 1), "over the limit", id="size"),
    ],
)
def test_bad_yaml_gets_one_line_that_names_the_file(tmp_path, content, message):
    (tmp_path / "bad.yaml").write_text(content)
    with pytest.raises(SpikematchError, match=f"bad.yaml.*{message}") as caught:
        load_yaml(tmp_path / "bad.yaml", LIMIT)
    assert "\n" not in str(caught.value)


scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


@given(st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner)))
def test_yaml_values_come_back_as_dumped(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "dumped.yaml"
    path.write_text(yaml.safe_dump([value, value]))
    assert load_yaml(path, LIMIT) == [value, value]


def test_as_text_keeps_what_was_typed(tmp_path):
    (tmp_path / "a").write_text("1.10: [010, no, 1:30]\nb:\n")
    assert load_yaml(tmp_path / "a", LIMIT, as_text=True) == {
        "1.10": ["010", "no", "1:30"],
        "b": None,
    }


def test_an_unknown_key_is_told_its_nearest():
    with pytest.raises(SpikematchError, match="here: unknown key 'widht'; did you mean 'width'"):
        refuse_unknown_keys({"delay": 1, "widht": 2}, ["delay", "width"], "here")


def test_a_failed_write_leaves_the_old_text_and_no_litter(tmp_path):
    write_atomically(tmp_path / "a", "old")
    with pytest.raises(UnicodeEncodeError):
        write_atomically(tmp_path / "a", "new \ud800")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}
