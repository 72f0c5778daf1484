import pytest

from lightning_bandits.errors import InputError
from lightning_bandits.text import MAX_TEXT_BYTES, read_text
from tests.data.fixtures import picture, write

TEXT = "name: café – 3\nnext\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_reads_the_same(tmp_path, encoding, newline):
    file = write(tmp_path / "a.txt", TEXT.replace("\n", newline).encode(encoding))
    assert read_text(file) == TEXT


def test_binary_missing_and_huge_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="not a text file"):
        read_text(write(tmp_path / "a.txt", picture(1)))
    with pytest.raises(InputError, match="No such file"):
        read_text(tmp_path / "missing.txt")
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="over 100 MB"):
        read_text(tmp_path / "huge.txt")
