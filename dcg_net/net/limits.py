"""Every bound on what a peer can make an agent hold or wait for.

Past one of these, that connection is refused or closed, and nothing else is affected.
"""

MAX_HANDSHAKE_BYTES = 4096
"""A frame from a connection that has not yet been admitted."""

MAX_FRAME_BYTES = 2**30
"""Any later frame: 134 million shared entries, or a submitted block of that size."""

MAX_MEMBERS = 20_000

MAX_OUTSIDERS = 256
"""Links of one daemon to those that are no members, such as newcomers that wait."""

MAX_FORMER = 256
"""Former members whose names are remembered, besides those of the latest regrouping."""

MAX_ITEMS = 200_000
"""The values in one control message, over all of its arrays and maps."""

MAX_NESTING = 8
"""The depth of a control message."""

MAX_QUEUED_FRAMES = 8
"""Unread solver frames on one link. Rounds go in lock step, so an honest peer queues two."""

MAX_UNSENT_BYTES = 64 * 2**20
"""Control messages piled up for a peer that does not read them."""

MAX_STRANGERS = 512
"""Connections that have not finished their handshake. The oldest makes room for a new one."""

MAX_CLIENTS = 128
"""That wait for a job. Of twice as many connections, an idle one makes room for a new one."""

UPLOAD_SECONDS = 60.0
"""How long a client may take to send a request, once it has begun to."""

HANDSHAKE_SECONDS = 10.0

MAX_PENDING_JOBS = 64
"""Submitted jobs that wait at one daemon."""

MAX_SOFTENED_ROWS = 4096
"""Of a submitted QP's D, unless it is diagonal. Checking it takes dense arrays of 128 MiB each."""

MAX_KEPT_RESULTS = 64
"""Recent outcomes of submitted jobs, for `fetch`. The latest stays, whatever its size."""

MAX_KEPT_BYTES = 4 * 2**20
"""Of those results that a client has received."""

MAX_UNCLAIMED_BYTES = 256 * 2**20
"""Of those that no client has."""
