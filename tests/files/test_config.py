import pytest

from dcg_net.files.config import read_toml
from tests.files.refusal import refused, saved


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    path = saved(tmp_path, "a.toml", f"# café{end}name = '007'{end}agents = 3{end}", encoding)
    assert read_toml(path) == {"name": "007", "agents": 3}


def test_bad_settings_name_the_line(tmp_path):
    refused(read_toml, saved(tmp_path, "a.toml", "agents = 3\nrtol = 0,5\n"), "line 2")
    refused(read_toml, saved(tmp_path, "a.toml", "\nname = 'Süd'", "cp1252"), "line 2", "UTF-8")
