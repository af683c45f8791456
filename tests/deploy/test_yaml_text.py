import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from dcg_net.deploy.yaml_text import Inline, yaml_text


@given(st.text())
def test_text_reads_back(text):
    document = {"value": text, "list": Inline([text])}
    assert yaml.safe_load(yaml_text("A heading.", document)) == document


@pytest.mark.parametrize("text", ["y", "N", "no", "1e3", "0o7", "007", "null", "~", "<<"])
def test_what_any_yaml_version_would_convert_is_quoted(text):
    assert yaml.compose(yaml_text("", {"key": text})).value[0][1].style in ("'", '"')
