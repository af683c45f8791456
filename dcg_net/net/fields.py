"""The checked types of fields that several kinds of message have."""

from typing import Annotated

from pydantic import Field

Name = Annotated[str, Field(min_length=1, max_length=255, pattern=r"^\P{Cc}*$")]
Number = Annotated[int, Field(ge=0, lt=2**63)]
Seconds = Annotated[float, Field(ge=0, le=1e10)]
"""Up to three centuries, so that a damaged one can still be added up and printed."""
