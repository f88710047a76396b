import pytest
from hypothesis import given
from hypothesis import strategies as st

from dyadkey.protocol.errors import InputError
from dyadkey.samples.decoding import MAX_TOML_BYTES, decode, decode_stream, read_toml


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (path := tmp_path / "a.toml").write_bytes(f'a = "é"{end}b = 2{end}'.encode(encoding))
    assert read_toml(path) == {"a": "é", "b": 2}


@given(st.lists(st.sampled_from([b"\r", b"\r" * 7, b"\n", b"a", b"\0", b"\xc3", b"\xff", b"\xfe"])))
def test_chunks_make_no_difference(chunks):
    assert "".join(decode_stream(chunks)) == decode(b"".join(chunks))


def test_typographic_quotes_and_minus(tmp_path):
    (path := tmp_path / "a.toml").write_bytes("a = \u201cx\u201d\nb = \u22121".encode())
    assert read_toml(path) == {"a": "x", "b": -1}


ERRORS = {
    "line 2: not valid TOML: .* in quotes": "a = 1\nb = secret\n",
    "line 1: not valid TOML: .* name = value": "a: 1\n",
    "line 1: not valid TOML: .* lower case": "a = True\n",
    "line 2: not valid TOML: .* set twice": "a = 1\na = 2\n",
    "a number has too many digits": "a = " + "1" * 5000,
    "keys or lists are nested": "a = " + "[" * 5000,
    "keys or lists are nested more": "a = " + "[" * 20 + "]" * 20,
    "keys or lists are nested more than": "a." * 100_000 + "a = 1",
    "the file is over the limit of 1 MiB": " " * (MAX_TOML_BYTES + 1),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors(tmp_path, message):
    (path := tmp_path / "a.toml").write_text(ERRORS[message])
    with pytest.raises(InputError, match=f"a.toml: {message}") as caught:
        read_toml(path)
    assert "secret" not in str(caught.value)
