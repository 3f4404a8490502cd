import errno
import json
import os

import pytest

from rtqmc import InputError
from rtqmc.base.files import write_json


def fail_to_sync(monkeypatch, code):
    def fail(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)


@pytest.mark.parametrize(
    ("code", "mend"),
    [
        (errno.EACCES, "Check the permissions"),
        (errno.EROFS, "that can be written to"),
        (errno.EDQUOT, "larger quota"),
        (errno.ENOSPC, "Free some space"),
        (errno.EFBIG, "ulimit -f"),
        (errno.EIO, "can be reached"),
    ],
)
def test_a_failed_write_advises_by_its_cause(code, mend, tmp_path, monkeypatch):
    write_json(tmp_path / "a.json", 1)
    fail_to_sync(monkeypatch, code)
    with pytest.raises(InputError, match=mend) as caught:
        write_json(tmp_path / "a.json", 2)
    assert ("some space" in str(caught.value)) == (code == errno.ENOSPC)
    assert [json.loads(path.read_text()) for path in tmp_path.iterdir()] == [1]


def test_a_file_in_place_of_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file, not a folder"):
        write_json(tmp_path / "file" / "a.json", 1)


def test_a_file_system_that_cannot_sync(tmp_path, monkeypatch):
    fail_to_sync(monkeypatch, errno.EINVAL)
    write_json(tmp_path / "a.json", 1)
    assert (tmp_path / "a.json").read_text() == "1\n"
