"""dcg-net jobs and cancel"""

from json import dumps

from dcg_net.agent.serving.client import Client
from dcg_net.cli import options as o
from dcg_net.errors import InputError
from dcg_net.values.names import listing, printable, shortened


def command(
    address: o.DaemonAddress, tls: o.Tls = None, timeout: o.Timeout = 5.0, json: o.Json = False
) -> None:
    """List a serving daemon's running, waiting and recent jobs, and who is awaited.

    Example: dcg-net jobs 127.0.0.1:7001
    """
    with Client(address, tls, timeout=timeout) as client:
        jobs = client.jobs()
    if json:
        print(dumps({"jobs": jobs}))
        return
    if not jobs:
        print("No job waits or runs, and none has ended lately.")
    width = max((len(printable(job["job"])) for job in jobs), default=0)
    for job in jobs:
        detail = f"awaits {listing(job['awaited'])}" if job["awaited"] else job["message"]
        print(printable(f"{printable(job['job']):{width}}  {job['state']:8}  {detail}".rstrip()))


def cancel(to: o.To, job: o.JobId, tls: o.Tls = None, timeout: o.Timeout = 5.0) -> None:
    """End a waiting or running job on every daemon. Its clients exit 3.

    Example: dcg-net cancel --to 127.0.0.1:7001 --job step-17
    """
    with Client(to, tls, timeout=timeout) as client:
        if not client.cancel(job):
            raise InputError(f"No job {shortened(job)} waits or runs. See dcg-net jobs {to}.")
    print(f"Cancelled {shortened(job)}.")
