import pytest

from torchrcc import InputError
from torchrcc.tables.document import read_document
from torchrcc.tables.text import MAX_TEXT_BYTES, read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(tmp_path, encoding):
    (tmp_path / "a").write_bytes("name: Süd €\r\nb: 1\r".encode(encoding))
    assert read_text(tmp_path / "a") == "name: Süd €\nb: 1\n"


def test_cp1252_is_read_with_a_warning(tmp_path):
    (tmp_path / "a").write_bytes("a\nSüd €".encode("cp1252"))
    with pytest.warns(UserWarning, match="line 2.*Windows-1252"):
        assert read_text(tmp_path / "a") == "a\nSüd €"


def test_unreadable_files(tmp_path):
    with pytest.raises(InputError, match="Cannot read .*absent"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="Cannot read"):
        read_text(tmp_path)
    with open(tmp_path / "large", "wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit of 10 MB"):
        read_text(tmp_path / "large")


@pytest.mark.parametrize("suffix", [".json", ".yaml"])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 100_000 + "]" * 100_000, "nested more than 32"),
        ('{"a": 1, "a": 2}', "'a' is given twice"),
        ('{"a": [1}', "line 1, column 9"),
        (" \n", "is empty"),
    ],
    ids=["deep", "repeated key", "syntax", "empty"],
)
def test_bad_documents(tmp_path, suffix, text, cause):
    path = tmp_path / f"a{suffix}"
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        read_document(path)


def test_yaml_scalars_stay_as_typed_and_anchors_work(tmp_path):
    path = tmp_path / "a.yaml"
    path.write_text("a: &base {name: NO, max: 010, min: ~}\nb:\u00a0{<<: *base, max: 'null'}\n", "utf-8")
    assert read_document(path) == {
        "a": {"name": "NO", "max": "010", "min": None},
        "b": {"name": "NO", "max": "null", "min": None},
    }


def test_an_alias_cannot_contain_itself(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &loop [*loop]")
    with pytest.raises(InputError, match="alias"):
        read_document(tmp_path / "a.yaml")
