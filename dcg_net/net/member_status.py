"""What a member says of itself for `status --whole`, on the wire and in the JSON alike."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from dcg_net.net.fields import Name, Number, Seconds


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class JobUsage(_Part):
    """What a job has taken at one agent."""

    seconds: Seconds
    computing: Seconds
    computing_share: Annotated[float, Field(ge=0, le=1)]
    global_sums: Number
    exchanges: Number


class MemberStatus(_Part):
    """All but `round_trips` are as in that member's own status."""

    phase: Name
    parent: Name | None
    children: Annotated[tuple[Name, ...], Field(strict=False)]
    depth: Number | None
    kind: Name | None
    iteration: Number
    residual_norm: float | None
    newton_step: Number | None
    cost: float | None
    residuals: dict[Name, float | None]
    last_job: JobUsage | None
    round_trips: dict[Name, Seconds | None]
    """By neighbor. None where there is no link, or no echo came back."""
