import copy
import re

import pytest

from rtqmc import InputError, RtqmcWarning
from rtqmc.lattices import Lattice, read_lattice

VECTOR = [1, 433, 229, 317, 179]
PLAIN = "".join(f"{z}\n" for z in VECTOR)
COLUMNS = "".join(f"{j:5}{z:10}\n" for j, z in enumerate(VECTOR, 1))
LDDATA = "# lattice\n# made up\n5 # dimensions\n1024 # points\n" + PLAIN
STRIPPED = re.sub("#.*", "", LDDATA)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, name="z.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_lattice(tmp_path / name)

    return write_and_read


@pytest.mark.parametrize(("text", "points"), [(PLAIN, None), (COLUMNS, None), (LDDATA, 1024), (STRIPPED, 1024)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", " # note\n\n"])
def test_formats_read_the_same(read, text, points, encoding, newline):
    assert read(text.replace("\n", newline), encoding=encoding) == Lattice(VECTOR, points)


def test_size_comes_from_the_name_or_the_components(read):
    assert read(COLUMNS, "lattice-32001-64-2048.5").points == 2048
    assert read(COLUMNS).usable_points == 512
    with pytest.raises(InputError, match="promises 6 components"):
        read(COLUMNS, "lattice-32001-64-2048.6")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no numbers"),
        (LDDATA[:-4], "4 components follow"),
        (STRIPPED[:-4], "4 components follow"),
        (LDDATA + "7\n", "6 components follow"),
        ("# lattice\n5\n", "0 components follow"),
        (LDDATA.replace("1024", "1021"), "not a power of two"),
        (STRIPPED.replace("1024", "1021"), "not a power of two"),
        (STRIPPED.replace("1024", "1021")[:-4], "4 components follow"),
        (LDDATA.replace("1024", "256"), "line 6: component 2 is 433"),
        (COLUMNS[:-2], "stops inside"),
        (COLUMNS[:-8], "line 5"),
        (COLUMNS.replace("    3 ", "    4 "), "index is 4 where 3"),
        (PLAIN.replace("433", "432"), "line 2.*even"),
        (PLAIN.replace("229", "-229"), "odd number from 1"),
        (PLAIN.replace("229", "9" * 25), "odd number from 1"),
        (PLAIN.replace("229", "22.9"), "line 3.*not a whole number"),
        ("1 433 229\n", "one component a line"),
    ],
)
def test_damaged_files_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_last_number_that_may_be_cut_is_flagged(read):
    with pytest.warns(RtqmcWarning, match="may be cut"):
        read(LDDATA[:-2])


@pytest.mark.parametrize("vector", [VECTOR, [1], [3], [5, 1, 3]])
def test_saved_file_reads_back(tmp_path, vector):
    Lattice(vector, 1024, "first line\nsecond line").save(tmp_path / "z.txt")
    lattice = read_lattice(tmp_path / "z.txt")
    assert (lattice, lattice.origin) == (Lattice(vector, 1024), "first line\nsecond line")


def test_failed_save_leaves_nothing(tmp_path):
    (tmp_path / "folder").mkdir()
    with pytest.raises(InputError, match="cannot be written"):
        Lattice(VECTOR).save(tmp_path / "folder")
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]


def test_vector_is_read_only_in_copies_too():
    with pytest.raises(ValueError, match="read-only"):
        copy.deepcopy(Lattice(VECTOR)).vector[0] = 3
